// @ts-check
// The pages work without this script, except for passkeys and for handing a token to an app's own frontend.

const onward = document.querySelector("#onward");
if (onward instanceof HTMLAnchorElement) {
  for (const entry of document.querySelectorAll("data")) localStorage.setItem(entry.dataset.key ?? "", entry.value);
  location.replace(onward.href);
}
