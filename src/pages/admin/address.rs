//! The sign-in address, which is `public_url` chosen on the pages.
//!
//! After the form, the browser goes to [`arrive`] at the new address, back to [`bind`] at the old
//! one, and to [`arrive`] again, which makes the change.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use super::guards::{Reader, Writer};
use crate::gate::Call;
use crate::identity::{Door, Error, Proposal, Shown, why_no_passkeys};
use crate::model::{Origin, Role, Secret};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::paths::{NEW_ADDRESS, SSO_CALLBACK};
use crate::pages::session_cookie;
use crate::pages::shell::{Shell, done};
use crate::web::reply;

const PAGE: &str = "/_doorward/admin/address";
const BIND: &str = "/_doorward/admin/address/return";
const MAX_URL_BYTES: usize = 512;
/// How many clients the warning names.
const MAX_NAMED: usize = 5;

#[derive(Template)]
#[template(path = "admin/address.html")]
struct Address<'a> {
    shell: &'a Shell,
    current: Option<&'a Origin>,
    /// Why it cannot be chosen here.
    obstacle: Option<&'static str>,
}

impl Shell {
    /// Whether people sign in to each of several apps separately, and this admin can change that.
    pub fn offers_one_sign_in(&self) -> bool {
        let gate = &self.call.gate;
        self.me.account().role == Role::SuperAdmin
            && self.call.visit.public_url().is_none()
            && gate.config.why_no_chosen_public_url().is_none()
            && gate.apps.read().protected().count() > 1
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    reader.admin.require_super()?;
    page(&reader, None)
}

pub(super) async fn propose(writer: Writer) -> Page {
    let reader = &writer.reader;
    let call = writer.call();
    reader.admin.require_super()?;
    let url = match read_url(call) {
        Ok(url) => url,
        Err(error) => return page(reader, Some(error)),
    };
    let warning = warning(reader, &url).await?;
    let question = Question::loss("Use this address", warning, Proof::Always);
    let me = reader.confirm(question).await?;

    let chosen = &call.identity().public_url;
    let code = chosen.propose(&me, &call.visit.origin, &url).await?;
    Ok(to_new_address(&url.to_string(), &code))
}

/// The middle step, at the old address.
pub(super) async fn bind(reader: Reader) -> Page {
    let call = &reader.call;
    let code = call.query("code").unwrap_or_default();
    let browser = call.query("browser").unwrap_or_default();
    let chosen = &call.identity().public_url;
    let (url, code) = chosen.bind(&reader.me, &code, browser).await?;
    Ok(to_new_address(&url, &code))
}

/// The first and the last step, both at the new address.
pub(super) async fn arrive(call: Call) -> Page {
    let code = call.query("code").unwrap_or_default();
    let proposal = call.identity().public_url.proposal(&code).await?;
    if proposal.is_bound() {
        finish(&call, &code).await
    } else {
        send_back(&call, &proposal, &code)
    }
}

fn send_back(call: &Call, proposal: &Proposal, code: &str) -> Page {
    proposal.require_reached(&call.attempt(Door::PAGES), &call.visit.origin)?;
    let mut headers = HeaderMap::new();
    let browser = call.flow_secret(&mut headers).digest().to_hex();
    let location = format!("{}{BIND}?code={code}&browser={browser}", proposal.from);
    Ok((headers, reply::redirect(StatusCode::SEE_OTHER, &location)).into_response())
}

async fn finish(call: &Call, code: &str) -> Page {
    let grant = session_cookie::read(call).await?;
    let shown = Shown {
        code,
        origin: &call.visit.origin,
        secrets: &call.flow_secrets(),
        session: grant.and_then(|grant| call.me(grant).session()),
    };
    let attempt = call.attempt(Door::PAGES);
    let signed_in = call.identity().public_url.finish(&attempt, shown).await?;
    // The change is made, so the browser must get its session even if this node is late to follow.
    if let Err(error) = call.gate.follow_store().await {
        tracing::warn!("cannot take up the new public_url yet: {error}");
    }

    let mut response = done(PAGE, "saved");
    if let Some(signed_in) = &signed_in {
        session_cookie::set(call, signed_in, &mut response);
    }
    Ok(response)
}

fn to_new_address(url: &str, code: &Secret) -> Response {
    let location = format!("{url}{NEW_ADDRESS}?code={}", code.expose());
    reply::redirect(StatusCode::SEE_OTHER, &location)
}

fn read_url(call: &Call) -> Result<Origin, Error> {
    if let Some(why) = call.gate.config.why_no_chosen_public_url() {
        return Err(Error::Impossible(why));
    }
    let text = field(call, "public_url");
    if text.len() > MAX_URL_BYTES {
        return Err(Error::invalid("public_url", "That address is too long."));
    }
    let invalid = |why: String| Error::invalid("public_url", format!("This will not do: {why}."));
    let url: Origin = text.trim().parse().map_err(invalid)?;
    if call.visit.public_url() == Some(&url) {
        return Err(Error::invalid("public_url", "That is the address already."));
    }
    Ok(url)
}

/// What the change does, and what it strands.
async fn warning(reader: &Reader, url: &Origin) -> Result<String, Error> {
    let identity = reader.call.identity();
    let admin = &reader.admin;
    let mut sentences = vec![format!(
        "Everyone will sign in at {url}. This browser goes there now, and if it does not reach \
         Doorward, nothing changes."
    )];
    if url.host.is_loopback() {
        sentences.push("Nobody on another device will be able to sign in.".into());
    }

    let speaks_https = reader.call.gate.config.speaks_https();
    if speaks_https && !identity.certificates.covers(url.host.bare_name()) {
        sentences.push(
            "Doorward has no certificate for that name, so this browser may refuse it. Write it \
             as public_url in the settings instead, and restart."
                .into(),
        );
    }

    let passkeys = identity.public_url.stranded_passkeys(admin, url).await?;
    match passkeys {
        0 => {}
        1 => sentences.push("1 passkey is for another host name, and will not work there.".into()),
        _ => sentences.push(format!(
            "{passkeys} passkeys are for other host names, and will not work there."
        )),
    }
    if why_no_passkeys(url).is_some() {
        sentences.push("Browsers allow no passkeys at such an address.".into());
    }

    let clients = identity.client_administration.list(admin).await?;
    if !clients.is_empty() {
        let named = clients.iter().take(MAX_NAMED);
        let mut names: Vec<_> = named.map(|client| client.name.as_str()).collect();
        if clients.len() > MAX_NAMED {
            names.push("and more");
        }
        sentences.push(format!(
            "These clients stop working until they are given the new issuer: {}.",
            names.join(", ")
        ));
    }
    if identity.public_url.has_providers().await? {
        sentences.push(format!(
            "Each OpenID or GitHub provider must allow the redirect URI {url}{SSO_CALLBACK}."
        ));
    }
    Ok(sentences.join(" "))
}

/// The address that the browser is using, with the main listener's port if it came by another.
fn suggestion(call: &Call) -> Origin {
    let mut host = call.visit.origin.host.clone();
    let main_listener = call.gate.apps.read().main_listener();
    if call.visit.peer.listener != main_listener {
        host.port = Some(main_listener.port());
    }
    Origin::new(call.visit.origin.https, host)
}

fn page(reader: &Reader, error: Option<Error>) -> Page {
    let call = &reader.call;
    let suggested = [("public_url", suggestion(call).to_string())];
    let shell = &reader.shell(error).starting_with(suggested);
    shell.show(&Address {
        shell,
        current: call.visit.public_url(),
        obstacle: call.gate.config.why_no_chosen_public_url(),
    })
}
