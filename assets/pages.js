// @ts-check
// The pages work without this script, except for passkeys and for handing a token to an app's own frontend.

// Keeps an app's service worker from answering for our pages. There is none where this fails.
navigator.serviceWorker?.register("/_doorward/worker.js").catch(() => {});

const onward = document.querySelector("#onward");
if (onward instanceof HTMLAnchorElement) {
  for (const entry of document.querySelectorAll("data")) localStorage.setItem(entry.dataset.key ?? "", entry.value);
  location.replace(onward.hash ? onward.href : onward.href + location.hash);
}

const formPost = document.querySelector("#form-post");
if (formPost instanceof HTMLFormElement) formPost.submit();

// The second click of a double click would send the form again, and drop the answer to the first.
addEventListener("click", (event) => {
  const isButton = event.target instanceof HTMLButtonElement && event.target.type === "submit";
  if (isButton && event.detail > 1) event.preventDefault();
});

const copyButton = document.querySelector("[data-copy]");
if (copyButton instanceof HTMLButtonElement) {
  const source = document.getElementById(copyButton.dataset.copy ?? "") ?? copyButton;
  copyButton.hidden = false;
  copyButton.addEventListener("click", async () => {
    getSelection()?.selectAllChildren(source);
    // Over plain HTTP there is no clipboard API, only the older command.
    const written = navigator.clipboard?.writeText(source.textContent ?? "").then(() => true, () => false);
    const isCopied = (await written) || document.execCommand("copy");
    copyButton.textContent = isCopied ? "Copied" : "Selected: copy it by hand";
  });
}

/**
 * Gets a passkey's answer, and sends the form with it.
 * @param {HTMLFormElement} form
 * @param {CredentialMediationRequirement} mediation
 * @param {AbortSignal} signal
 */
async function sendWithPasskey(form, mediation, signal) {
  const field = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
  let credential;
  if (form.dataset.options) {
    const publicKey = PublicKeyCredential.parseCreationOptionsFromJSON(JSON.parse(form.dataset.options));
    credential = await navigator.credentials.create({ publicKey, signal });
  } else {
    const body = new URLSearchParams({ csrf: field("csrf").value });
    if (field("pending")) body.set("pending", field("pending").value);
    const challenge = await (await fetch("/_doorward/challenge", { method: "POST", body, signal })).json();
    if (challenge.error) throw new Error(challenge.error.message);
    const publicKey = PublicKeyCredential.parseRequestOptionsFromJSON(challenge.options);
    credential = await navigator.credentials.get({ publicKey, mediation, signal });
    field("ticket").value = challenge.ticket;
  }
  field("credential").value = JSON.stringify(credential);
  form.submit();
}

/**
 * @param {HTMLButtonElement} button
 * @param {Error} error
 */
function showFailure(button, error) {
  // A newer try has taken this one's place.
  if (error.name === "AbortError") return;
  const note = document.querySelector("#passkey-failure") ?? document.createElement("p");
  const cancelled = error.name === "NotAllowedError";
  const textContent = cancelled ? "No passkey was used. You can try again." : error.message;
  button.after(Object.assign(note, { id: "passkey-failure", className: "error", role: "alert", textContent }));
}

const button = document.querySelector("[data-passkey]");
if (button instanceof HTMLButtonElement && button.form) {
  const form = button.form;
  let request = new AbortController();
  button.hidden = false;
  button.addEventListener("click", (event) => {
    event.preventDefault();
    if (event.detail > 1) return;
    request.abort();
    request = new AbortController();
    if (!window.PublicKeyCredential?.parseRequestOptionsFromJSON) return showFailure(button, new Error("This browser is too old for passkeys here."));
    sendWithPasskey(form, "optional", request.signal).catch((error) => showFailure(button, error));
  });
  // Offers passkeys among the suggestions of the name field. Nobody asked for that, so it fails in silence.
  if (form.querySelector("[autocomplete~=webauthn]") && (await window.PublicKeyCredential?.isConditionalMediationAvailable?.())) {
    sendWithPasskey(form, "conditional", request.signal).catch(() => {});
  }
}
