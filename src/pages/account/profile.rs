//! One's own profile, sessions and activity.

use askama::Template;

use crate::identity::{self, Error};
use crate::model::{AuditEntry, Paged, Session};
use crate::pages::LOGIN;
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, parsed};
use crate::pages::notice::Page;
use crate::pages::shell::{Person, Shell, done, in_words, paging};
use crate::web::reply;

#[derive(Template)]
#[template(path = "account/profile.html")]
struct Profile<'a> {
    shell: &'a Shell,
}

#[derive(Template)]
#[template(path = "account/sessions.html")]
struct Sessions<'a> {
    shell: &'a Shell,
    sessions: Vec<Session>,
}

#[derive(Template)]
#[template(path = "account/activity.html")]
struct Activity<'a> {
    shell: &'a Shell,
    entries: Paged<AuditEntry>,
}

pub(in crate::pages) async fn profile(person: Person) -> Page {
    profile_page(&person, None)
}

pub(in crate::pages) async fn save_profile(person: Person) -> Page {
    let profile = identity::Profile {
        full_name: Some(field(&person.call, "full_name")),
        ..Default::default()
    };
    match person
        .call
        .identity()
        .profile
        .update(&person.me, profile)
        .await
    {
        Ok(_) => Ok(done("/_doorward/account", "saved")),
        Err(error) => profile_page(&person, Some(error)),
    }
}

fn profile_page(person: &Person, error: Option<Error>) -> Page {
    let shell = &person.shell(error).starting_with([(
        "full_name",
        person.me.account().full_name.clone().unwrap_or_default(),
    )]);
    shell.show(&Profile { shell })
}

pub(in crate::pages) async fn sessions(person: Person) -> Page {
    let shell = &person.shell(None);
    shell.show(&Sessions {
        shell,
        sessions: person.call.identity().sessions.list(&person.me).await?,
    })
}

pub(in crate::pages) async fn end_sessions(person: Person) -> Page {
    let identity = person.call.identity();
    if person.call.form("id").is_some() {
        let id = parsed(&person.call, "id")?;
        let session = identity
            .sessions
            .list(&person.me)
            .await?
            .into_iter()
            .find(|session| session.id == id)
            .ok_or(Error::NotFound("session"))?;
        let name = if person.me.session() == Some(id) {
            "This browser".into()
        } else {
            device(&session)
        };
        identity
            .sessions
            .end(
                &person
                    .confirm(Question::loss(
                        "Sign out",
                        format!("{name} will have to sign in again."),
                        Proof::Nothing,
                    ))
                    .await?,
                id,
            )
            .await?;
        return Ok(done("/_doorward/account/sessions", "ended"));
    }
    let warning = "Every device, this one too, will have to sign in again. All your API keys will stop working for good.";
    identity
        .sessions
        .sign_out_everywhere(
            &person
                .confirm(Question::loss(
                    "Sign out everywhere",
                    warning,
                    Proof::UnlessAtPortal,
                ))
                .await?,
        )
        .await?;
    Ok(reply::redirect(
        http::StatusCode::SEE_OTHER,
        &format!("{LOGIN}?signed_out"),
    ))
}

pub(in crate::pages) async fn activity(person: Person) -> Page {
    let shell = &person.shell(None);
    shell.show(&Activity {
        shell,
        entries: person
            .call
            .identity()
            .audit
            .activity(&person.me, paging(&person.call))
            .await?,
    })
}

/// Like "Firefox on Linux".
fn device(session: &Session) -> String {
    const BROWSERS: [(&str, &str); 5] = [
        ("Edg", "Edge"),
        ("OPR/", "Opera"),
        ("Firefox/", "Firefox"),
        ("Chrome/", "Chrome"),
        ("Safari/", "Safari"),
    ];
    const SYSTEMS: [(&str, &str); 7] = [
        ("Android", "Android"),
        ("iPhone", "iPhone"),
        ("iPad", "iPad"),
        ("Windows", "Windows"),
        ("Mac OS", "macOS"),
        ("CrOS", "ChromeOS"),
        ("Linux", "Linux"),
    ];
    let agent = session.user_agent.as_deref().unwrap_or("Unknown device");
    let named = |known: &[(&str, &'static str)]| {
        known
            .iter()
            .find(|(mark, _)| agent.contains(mark))
            .map(|(_, name)| *name)
    };
    named(&BROWSERS).zip(named(&SYSTEMS)).map_or_else(
        || agent.chars().take(60).collect(),
        |(browser, system)| format!("{browser} on {system}"),
    )
}
