//! A person's own sessions, and the grants of their clients: listing them, and ending one or all.

use askama::Template;
use http::StatusCode;

use crate::identity::Error;
use crate::model::{Delegation, Session};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::parsed;
use crate::pages::notice::Page;
use crate::pages::paths::{LOGIN, SESSIONS};
use crate::pages::shell::{Person, Shell, done};
use crate::web::reply;

#[derive(Template)]
#[template(path = "account/sessions.html")]
struct Sessions<'a> {
    shell: &'a Shell,
    sessions: Vec<&'a Session>,
    grants: Vec<Grant<'a>>,
}

/// A session that a client holds.
struct Grant<'a> {
    session: &'a Session,
    delegation: &'a Delegation,
    name: String,
    /// Then its name is of its own choosing.
    is_self_registered: bool,
}

impl<'a> Grant<'a> {
    /// `None` for any other session.
    async fn of(person: &Person, session: &'a Session) -> Result<Option<Self>, Error> {
        let Some(delegation) = session.delegation.as_deref() else {
            return Ok(None);
        };
        let clients = &person.call.identity().clients;
        let client = clients.find(&delegation.client).await?;
        let name = client.as_ref().map_or(&delegation.client, |it| &it.name);
        Ok(Some(Self {
            session,
            delegation,
            name: name.clone(),
            is_self_registered: client.is_some_and(|it| it.is_self_registered()),
        }))
    }
}

pub(super) async fn show(person: Person) -> Page {
    let shell = &person.shell(None);
    let live = person.call.identity().sessions.list(&person.me).await?;
    let mut sessions = Vec::new();
    let mut grants = Vec::new();
    for session in &live {
        match Grant::of(&person, session).await? {
            Some(grant) => grants.push(grant),
            None => sessions.push(session),
        }
    }
    shell.show(&Sessions {
        shell,
        sessions,
        grants,
    })
}

pub(super) async fn submit(person: Person) -> Page {
    if person.call.form("id").is_some() {
        end_one(&person).await
    } else {
        end_all(&person).await
    }
}

async fn end_one(person: &Person) -> Page {
    let identity = person.call.identity();
    let id = parsed(&person.call, "id")?;
    let sessions = identity.sessions.list(&person.me).await?;
    let session = sessions
        .iter()
        .find(|session| session.id == id)
        .ok_or(Error::NotFound("session"))?;
    if let Some(grant) = Grant::of(person, session).await? {
        return end_grant(person, &grant).await;
    }
    let name = if person.me.session() == Some(id) {
        "This browser".into()
    } else {
        device(session)
    };

    let warning = format!("{name} will have to sign in again.");
    let question = Question::loss("Sign out", warning, Proof::Nothing);
    let me = person.confirm(question).await?;
    identity.sessions.end(&me, id).await?;
    Ok(done(SESSIONS, "ended"))
}

async fn end_grant(person: &Person, grant: &Grant<'_>) -> Page {
    let name = &grant.name;
    let warning = format!("{name} will lose this access to your account.");
    let question = Question::loss("Remove access", warning, Proof::Nothing);
    let me = person.confirm(question).await?;
    let sessions = &person.call.identity().sessions;
    sessions.end(&me, grant.session.id).await?;
    Ok(done(SESSIONS, "removed"))
}

async fn end_all(person: &Person) -> Page {
    let identity = person.call.identity();
    let warning = "Every device, this one too, will have to sign in again. \
                   All your API keys will stop working for good.";
    let question = Question::loss("Sign out everywhere", warning, Proof::UnlessAtPortal);
    let me = person.confirm(question).await?;
    identity.sessions.sign_out_everywhere(&me).await?;
    let login = format!("{LOGIN}?signed_out");
    Ok(reply::redirect(StatusCode::SEE_OTHER, &login))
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
    match (name_in(agent, &BROWSERS), name_in(agent, &SYSTEMS)) {
        (Some(browser), Some(system)) => format!("{browser} on {system}"),
        _ => agent.chars().take(60).collect(),
    }
}

/// The name that goes with the first marker that the user agent contains.
fn name_in(agent: &str, known: &[(&str, &'static str)]) -> Option<&'static str> {
    let (_, name) = known.iter().find(|(marker, _)| agent.contains(marker))?;
    Some(name)
}
