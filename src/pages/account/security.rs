//! A person's own password, second factors and linked identities.

use askama::Template;
use http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::identity::{Challenge, Door, EndSessions, Enrolment, Error, Me, why_no_passkeys};
use crate::model::{Link, Passkey, Protocol, Provider, Secret, qr_png};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, new_password, parsed, passkey_answer};
use crate::pages::next;
use crate::pages::notice::{Failure, Page};
use crate::pages::paths::SECURITY;
use crate::pages::shell::{Person, Shell, done};
use crate::pages::sign_in::sso;
use crate::web::reply;

#[derive(Template)]
#[template(path = "account/security.html")]
struct Security<'a> {
    shell: &'a Shell,
    passkeys: Vec<Passkey>,
    why_no_passkeys: Option<&'static str>,
    codes_left: usize,
    links: Vec<(Link, Provider)>,
    linkable: Vec<Provider>,
}

#[derive(Template)]
#[template(path = "account/totp.html")]
struct Totp<'a> {
    shell: &'a Shell,
    secret: &'a str,
    image: String,
}

#[derive(Template)]
#[template(path = "account/passkey.html")]
struct NewPasskey<'a> {
    shell: &'a Shell,
    challenge: Challenge,
}

#[derive(Template)]
#[template(path = "account/codes.html")]
struct Codes<'a> {
    shell: &'a Shell,
    codes: Vec<&'a str>,
    /// The codes as a `data:` URL, to download.
    file: String,
    continue_to: String,
}

pub(super) async fn show(person: Person) -> Page {
    page(&person, None).await
}

pub(super) async fn submit(person: Person) -> Page {
    match run_action(&person).await {
        Err(Failure::Core(error)) => page(&person, Some(error)).await,
        other => other,
    }
}

async fn run_action(person: &Person) -> Page {
    match field(&person.call, "do").as_str() {
        "password" => change_password(person).await,
        "begin-totp" => begin_totp(person).await,
        "enable-totp" => enable_totp(person).await,
        "disable-totp" => disable_totp(person).await,
        "renew-codes" => renew_backup_codes(person).await,
        "begin-passkey" => begin_passkey(person).await,
        "add-passkey" => add_passkey(person).await,
        "rename-passkey" => rename_passkey(person).await,
        "remove-passkey" => remove_passkey(person).await,
        "link-oidc" => link_oidc(person).await,
        "link-ldap" => link_directory(person).await,
        "unlink" => unlink(person).await,
        _ => Err(Error::NotFound("action").into()),
    }
}

async fn change_password(person: &Person) -> Page {
    let password = new_password(&person.call, "new_password")?;
    let me = person.confirm_by_password().await?;
    let profile = &person.call.identity().profile;
    profile
        .change_password(&me, &password, EndSessions::AllButThisOne)
        .await?;
    Ok(done(SECURITY, "password"))
}

async fn begin_totp(person: &Person) -> Page {
    let me = confirm_new_factor(person, "Set up an authenticator").await?;
    let enrolment = person.call.identity().totp.begin(&me).await?;
    totp_page(person, enrolment.secret, None)
}

async fn enable_totp(person: &Person) -> Page {
    let Person { call, me } = person;
    let totp = &call.identity().totp;
    let code = field(call, "code");
    match totp.enable(me, &code, EndSessions::AllButThisOne).await {
        Ok(codes) => codes_page(person, &codes),
        Err(error @ Error::WrongCode) => {
            // The secret comes back with the form. Reading it from the store would show it to
            // whoever posts.
            let secret = field(call, "secret").into();
            totp_page(person, secret, Some(error))
        }
        Err(error) => Err(error.into()),
    }
}

async fn disable_totp(person: &Person) -> Page {
    let warning = "Its codes will stop working, and your other sessions will end.";
    let me = confirm_removal(person, "Remove the authenticator", warning).await?;
    let totp = &person.call.identity().totp;
    totp.disable(&me, EndSessions::AllButThisOne).await?;
    Ok(done(SECURITY, "removed"))
}

async fn renew_backup_codes(person: &Person) -> Page {
    let warning = "The ones that you have now will stop working.";
    let me = confirm_removal(person, "Make new backup codes", warning).await?;
    let codes = person.call.identity().totp.renew_backup_codes(&me).await?;
    codes_page(person, &codes)
}

async fn begin_passkey(person: &Person) -> Page {
    let me = confirm_new_factor(person, "Add a passkey").await?;
    let passkeys = &person.call.identity().passkeys;
    let challenge = passkeys.begin(&me, &person.call.visit.origin).await?;
    let shell = &person.shell(None);
    shell.show(&NewPasskey { shell, challenge })
}

async fn add_passkey(person: &Person) -> Page {
    let Person { call, me } = person;
    let ticket = field(call, "ticket");
    let Some(signed) = passkey_answer(call, &ticket) else {
        return Err(Error::Impossible("Adding a passkey takes JavaScript.").into());
    };
    let label = field(call, "label");
    let (_, backup_codes) = call.identity().passkeys.add(me, &label, signed).await?;
    codes_page(person, &backup_codes)
}

async fn rename_passkey(person: &Person) -> Page {
    let Person { call, me } = person;
    let id = parsed(call, "id")?;
    let label = field(call, "label");
    call.identity().passkeys.rename(me, id, &label).await?;
    Ok(done(SECURITY, "saved"))
}

async fn remove_passkey(person: &Person) -> Page {
    let call = &person.call;
    let passkeys = call.identity().passkeys.list(&person.me).await?;
    let name = passkeys
        .into_iter()
        .find(|passkey| passkey.id.to_string() == field(call, "id"))
        .map(|passkey| passkey.name)
        .unwrap_or_default();

    let warning = format!("“{name}” will no longer sign you in, and your other sessions will end.");
    let me = confirm_removal(person, "Remove the passkey", &warning).await?;
    let id = parsed(call, "id")?;
    call.identity().passkeys.remove(&me, id).await?;
    Ok(done(SECURITY, "removed"))
}

async fn link_oidc(person: &Person) -> Page {
    let question = Question::change("Link the identity");
    let me = person.confirm(question).await?;
    let next = format!("{SECURITY}?done=linked");
    let redirect = sso::redirect_to_provider(&person.call, Some(&me), next).await?;
    Ok(redirect)
}

async fn link_directory(person: &Person) -> Page {
    let question = Question::change("Link the identity");
    let me = person.confirm(question).await?;

    let call = &person.call;
    let attempt = call.attempt(Door::PAGES);
    let provider = field(call, "provider");
    let name = field(call, "directory_name");
    let password = field(call, "directory_password").into();
    call.identity()
        .directory
        .link(&me, &attempt, &provider, &name, &password)
        .await?;
    Ok(done(SECURITY, "linked"))
}

async fn unlink(person: &Person) -> Page {
    let warning = "It will no longer sign you in.";
    let question = Question::loss("Unlink the identity", warning, Proof::UnlessAtPortal);
    let me = person.confirm(question).await?;
    let provider = parsed(&person.call, "id")?;
    person.call.identity().links.unlink(&me, provider).await?;
    Ok(done(SECURITY, "removed"))
}

/// Once an account has a second factor, a session alone cannot add another.
async fn confirm_new_factor(person: &Person, action: &str) -> Result<Me, Failure> {
    let mut question = Question::change(action);
    if person.me.account().has_second_factor() {
        question.proof = Proof::Always;
    }
    person.confirm(question).await
}

async fn confirm_removal(person: &Person, action: &str, warning: &str) -> Result<Me, Failure> {
    let question = Question::loss(action, warning, Proof::Always);
    person.confirm(question).await
}

async fn page(person: &Person, error: Option<Error>) -> Page {
    let Person { call, me } = person;
    let identity = call.identity();
    let shell = &person.shell(error);
    let links = identity.links.list(me).await?;
    let mut linkable = match &me.caller().organization {
        Some(organization) => {
            let slug = &organization.slug;
            identity.provider_lookup.offered(Some(slug)).await?
        }
        None => Vec::new(),
    };
    linkable.retain(|provider| links.iter().all(|(link, _)| link.provider != provider.id));
    let passkeys = identity.passkeys.list(me).await?;
    let codes_left = identity.codes.backup_codes_left(me.account())?;
    shell.show(&Security {
        shell,
        passkeys,
        why_no_passkeys: why_no_passkeys(&call.visit.origin),
        codes_left,
        links,
        linkable,
    })
}

fn totp_page(person: &Person, secret: Secret, error: Option<Error>) -> Page {
    let shell = &person.shell(error);
    let enrolment = Enrolment {
        secret,
        backup_codes: Vec::new(),
    };
    let issuer = &person.call.gate.config.title;
    let uri = enrolment.uri(issuer, &person.me.account().username);
    shell.show(&Totp {
        shell,
        secret: enrolment.secret.expose(),
        image: qr_png(&uri).unwrap_or_default(),
    })
}

/// Someone who was sent here by a rule goes on to the address that asked for a second factor.
fn codes_page(person: &Person, codes: &[Secret]) -> Page {
    let call = &person.call;
    let shell = &person.shell(None);
    let continue_to = if call.query("next").is_some() {
        next::after_sign_in(call, &next::requested(call))
    } else {
        format!("{SECURITY}?done=saved")
    };
    if codes.is_empty() {
        return Ok(reply::redirect(StatusCode::SEE_OTHER, &continue_to));
    }
    let codes: Vec<_> = codes.iter().map(Secret::expose).collect();
    let text = codes.join("\n") + "\n";
    let encoded = utf8_percent_encode(&text, NON_ALPHANUMERIC);
    shell.show(&Codes {
        shell,
        codes,
        file: format!("data:text/plain,{encoded}"),
        continue_to,
    })
}

fn is_directory(provider: &Provider) -> bool {
    provider.protocol == Protocol::Ldap
}
