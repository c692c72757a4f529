//! One's own password, second factors and linked identities.

use askama::Template;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::identity::EndSessions;
use crate::identity::{AddressLimit, Challenge, Door, Enrolment, Error, why_no_passkeys};
use crate::model::{Link, Passkey, Protocol, Provider, Secret, qr_png};
use crate::pages::SECURITY;
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, new_password, parsed, signed};
use crate::pages::notice::{Failure, Page};
use crate::pages::shell::{Person, Shell, done};
use crate::pages::sign_in::login::{next, onward};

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
    file: String,
    onward: String,
}

pub(in crate::pages) async fn show(person: Person) -> Page {
    page(&person, None).await
}

pub(in crate::pages) async fn act(person: Person) -> Page {
    match change(&person).await {
        Err(Failure::Core(error)) => page(&person, Some(error)).await,
        other => other,
    }
}

async fn change(person: &Person) -> Page {
    let (call, me, identity) = (&person.call, &person.me, person.call.identity());
    let loss =
        |action, warning: &str| person.confirm(Question::loss(action, warning, Proof::Always));
    let adding = |action| {
        let proof = if me.account().has_second_factor() {
            Proof::Always
        } else {
            Proof::UnlessAtPortal
        };
        person.confirm(Question {
            proof,
            ..Question::change(action)
        })
    };
    match field(call, "do").as_str() {
        "password" => {
            let password = new_password(call, "new_password")?;
            let me = identity
                .confirmation
                .by_password(
                    me.clone(),
                    &field(call, "current_password").into(),
                    AddressLimit::Failures,
                )
                .await?;
            identity
                .profile
                .change_password(&me, &password, EndSessions::AllButThisOne)
                .await?;
            Ok(done(SECURITY, "password"))
        }
        "begin-totp" => totp_page(
            person,
            identity
                .totp
                .begin(&adding("Set up an authenticator").await?)
                .await?
                .secret,
            None,
        ),
        "enable-totp" => match identity
            .totp
            .enable(me, &field(call, "code"), EndSessions::AllButThisOne)
            .await
        {
            Ok(codes) => codes_page(person, &codes),
            // The secret comes back with the form. Reading it from the store would show it to whoever posts.
            Err(error @ Error::WrongCode) => {
                totp_page(person, field(call, "secret").into(), Some(error))
            }
            Err(error) => Err(error.into()),
        },
        "disable-totp" => {
            identity
                .totp
                .disable(
                    &loss(
                        "Remove the authenticator",
                        "Its codes will stop working, and your other sessions will end.",
                    )
                    .await?,
                    EndSessions::AllButThisOne,
                )
                .await?;
            Ok(done(SECURITY, "removed"))
        }
        "renew-codes" => codes_page(
            person,
            &identity
                .totp
                .renew_backup_codes(
                    &loss(
                        "Make new backup codes",
                        "The ones that you have now will stop working.",
                    )
                    .await?,
                )
                .await?,
        ),
        "begin-passkey" => {
            let (challenge, shell) = (
                identity
                    .passkeys
                    .begin(&adding("Add a passkey").await?, &call.visit.origin)
                    .await?,
                &person.shell(None),
            );
            shell.show(&NewPasskey { shell, challenge })
        }
        "add-passkey" => {
            let ticket = field(call, "ticket");
            let signed = signed(call, &ticket)
                .ok_or(Error::Impossible("Adding a passkey takes JavaScript."))?;
            codes_page(
                person,
                &identity
                    .passkeys
                    .add(me, &field(call, "label"), signed)
                    .await?
                    .1,
            )
        }
        "rename-passkey" => Ok(identity
            .passkeys
            .rename(me, parsed(call, "id")?, &field(call, "label"))
            .await
            .map(|_| done(SECURITY, "saved"))?),
        "remove-passkey" => {
            let name = identity
                .passkeys
                .list(me)
                .await?
                .into_iter()
                .find(|it| it.id.to_string() == field(call, "id"))
                .map(|it| it.name)
                .unwrap_or_default();
            identity
                .passkeys
                .remove(
                    &loss(
                        "Remove the passkey",
                        &format!(
                            "“{name}” will no longer sign you in, and your other sessions will end."
                        ),
                    )
                    .await?,
                    parsed(call, "id")?,
                )
                .await?;
            Ok(done(SECURITY, "removed"))
        }
        "link-oidc" => Ok(crate::pages::sign_in::sso::leave(
            call,
            Some(
                &person
                    .confirm(Question::change("Link the identity"))
                    .await?,
            ),
            format!("{SECURITY}?done=linked"),
        )
        .await?),
        "link-ldap" => {
            let (me, password) = (
                person
                    .confirm(Question::change("Link the identity"))
                    .await?,
                field(call, "directory_password").into(),
            );
            identity
                .directory
                .link(
                    &me,
                    &call.attempt(Door::PAGES),
                    &field(call, "provider"),
                    &field(call, "directory_name"),
                    &password,
                )
                .await?;
            Ok(done(SECURITY, "linked"))
        }
        "unlink" => {
            let me = person
                .confirm(Question::loss(
                    "Unlink the identity",
                    "It will no longer sign you in.",
                    Proof::UnlessAtPortal,
                ))
                .await?;
            Ok(identity
                .links
                .unlink(&me, parsed(call, "id")?)
                .await
                .map(|()| done(SECURITY, "removed"))?)
        }
        _ => Err(Error::NotFound("action").into()),
    }
}

async fn page(person: &Person, error: Option<Error>) -> Page {
    let (identity, me, shell) = (person.call.identity(), &person.me, &person.shell(error));
    let links = identity.links.list(me).await?;
    let mut linkable = match &me.caller().organization {
        Some(organization) => {
            identity
                .provider_lookup
                .offered(Some(&organization.slug))
                .await?
        }
        None => Vec::new(),
    };
    linkable.retain(|provider| links.iter().all(|(link, _)| link.provider != provider.id));
    let (passkeys, codes_left) = (
        identity.passkeys.list(me).await?,
        identity.codes.backup_codes_left(me.account())?,
    );
    shell.show(&Security {
        shell,
        passkeys,
        why_no_passkeys: why_no_passkeys(&person.call.visit.origin),
        codes_left,
        links,
        linkable,
    })
}

fn totp_page(person: &Person, secret: Secret, error: Option<Error>) -> Page {
    let (shell, enrolment) = (
        &person.shell(error),
        Enrolment {
            secret,
            backup_codes: Vec::new(),
        },
    );
    let image = qr_png(&enrolment.uri(
        &person.call.gate.config.title,
        &person.me.account().username,
    ))
    .unwrap_or_default();
    shell.show(&Totp {
        shell,
        secret: enrolment.secret.expose(),
        image,
    })
}

/// Someone who was sent here by a rule goes on to the address that asked for a second factor.
fn codes_page(person: &Person, codes: &[Secret]) -> Page {
    let (call, shell) = (&person.call, &person.shell(None));
    let onward = if call.query("next").is_some() {
        onward(call, &next(call))
    } else {
        format!("{SECURITY}?done=saved")
    };
    if codes.is_empty() {
        return Ok(crate::web::reply::redirect(
            http::StatusCode::SEE_OTHER,
            &onward,
        ));
    }
    let codes: Vec<_> = codes.iter().map(Secret::expose).collect();
    let file = format!(
        "data:text/plain,{}",
        utf8_percent_encode(&(codes.join("\n") + "\n"), NON_ALPHANUMERIC)
    );
    shell.show(&Codes {
        shell,
        codes,
        file,
        onward,
    })
}

fn is_directory(provider: &Provider) -> bool {
    provider.protocol == Protocol::Ldap
}
