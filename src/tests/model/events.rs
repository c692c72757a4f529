//! The events, how often each comes, and whom it befalls.

use super::credential::{Credential, Kind};
use super::reference::Status;
use super::world::{APPS, CODEX_LB, DOTNIFY, DUMB, FREESDN, MESHDASH, SHARED, SIGN_IN_HOST, World};
use crate::tests::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    SignInOnPage(Kind),
    SignInAgain,
    SignInToApi,
    SignInAt(&'static str),
    /// To that app, or to any.
    HandOver(Option<&'static str>),
    HandOff(&'static str),
    Refresh,
    ReuseRefreshToken,
    MakeKey(Kind),
    OverreachWithKey(Kind),
    AddPasskey,
    RemovePasskey,
    SignOut,
    SignOutEverywhere,
    ChangePassword,
    ChangeSharedPassword,
    AdminSignsOut,
    ChangeRole,
    Disable,
    Enable,
    Delete,
    Recreate,
    SwitchProvider,
    Reload,
    ImportAgain,
    BackUp,
    Restore,
    Wait,
    /// For days or weeks, nothing is used but one session that rests on another.
    UseOneApp,
}

impl Event {
    /// How often each comes in a round.
    pub const WEIGHTED: &[(Self, usize)] = &[
        (Self::SignInOnPage(Kind::PasswordCookie), 2),
        (Self::SignInOnPage(Kind::PasskeyCookie), 4),
        (Self::SignInOnPage(Kind::ProviderCookie), 4),
        (Self::SignInAgain, 2),
        (Self::SignInToApi, 1),
        (Self::SignInAt(FREESDN), 3),
        (Self::SignInAt(DUMB), 3),
        (Self::SignInAt(DOTNIFY), 3),
        (Self::SignInAt(CODEX_LB), 2),
        (Self::SignInAt(MESHDASH), 3),
        (Self::HandOver(None), 3),
        (Self::HandOff(FREESDN), 2),
        (Self::HandOff(DUMB), 2),
        (Self::HandOff(DOTNIFY), 2),
        (Self::Refresh, 3),
        (Self::ReuseRefreshToken, 1),
        (Self::MakeKey(Kind::Key), 2),
        (Self::MakeKey(Kind::ReadKey), 2),
        (Self::OverreachWithKey(Kind::Key), 1),
        (Self::OverreachWithKey(Kind::ReadKey), 1),
        (Self::AddPasskey, 2),
        (Self::RemovePasskey, 2),
        (Self::SignOut, 8),
        (Self::SignOutEverywhere, 2),
        (Self::ChangePassword, 2),
        (Self::ChangeSharedPassword, 1),
        (Self::AdminSignsOut, 2),
        (Self::ChangeRole, 2),
        (Self::Disable, 2),
        (Self::Enable, 4),
        (Self::Delete, 2),
        (Self::Recreate, 3),
        (Self::SwitchProvider, 2),
        (Self::Reload, 2),
        (Self::ImportAgain, 3),
        (Self::BackUp, 2),
        (Self::Restore, 1),
        (Self::Wait, 3),
        (Self::UseOneApp, 2),
    ];

    pub fn shuffled(rng: &mut fastrand::Rng) -> Vec<Self> {
        let mut events: Vec<_> = Self::WEIGHTED
            .iter()
            .flat_map(|(event, count)| vec![*event; *count])
            .collect();
        rng.shuffle(&mut events);
        events
    }

    /// Whether the event can be done with this credential.
    fn takes(self, credential: &Credential) -> bool {
        let kind = credential.kind;
        match self {
            Self::SignInAgain | Self::HandOver(_) => Kind::SIGN_IN_COOKIES.contains(&kind),
            Self::HandOff(app) => kind == Kind::AppCookie && credential.app == app,
            Self::Refresh => kind.is_refresh_token() && !credential.is_spent,
            Self::ReuseRefreshToken => credential.is_spent,
            Self::MakeKey(_) | Self::AddPasskey | Self::RemovePasskey => kind == Kind::ApiToken,
            Self::OverreachWithKey(wanted) => kind == wanted,
            // DUMB has no route for it.
            Self::SignOut => {
                !kind.is_refresh_token()
                    && !matches!(kind, Kind::DumbToken | Kind::HandedOffDumbToken)
            }
            // All but the API's own token must be refused.
            Self::SignOutEverywhere | Self::ChangePassword => {
                credential.app == SIGN_IN_HOST || Kind::KEYS.contains(&kind)
            }
            Self::ChangeSharedPassword => kind == Kind::CodexLbCookie,
            Self::UseOneApp => {
                kind == Kind::AppCookie || kind.is_refresh_token() && !credential.is_spent
            }
            _ => false,
        }
    }

    /// An event that gives a credential which this one takes.
    fn supplier(self) -> Option<Self> {
        match self {
            Self::SignInAgain | Self::HandOver(_) => Some(Self::SignInOnPage(Kind::PasswordCookie)),
            Self::HandOff(app) => Some(Self::HandOver(Some(app))),
            Self::Refresh => Some(Self::SignInAt(FREESDN)),
            Self::ReuseRefreshToken => Some(Self::Refresh),
            Self::MakeKey(_) | Self::AddPasskey | Self::RemovePasskey => Some(Self::SignInToApi),
            Self::SignOutEverywhere | Self::ChangePassword => Some(Self::SignInToApi),
            Self::OverreachWithKey(kind) => Some(Self::MakeKey(kind)),
            Self::ChangeSharedPassword => Some(Self::SignInAt(CODEX_LB)),
            Self::UseOneApp => Some(Self::HandOver(None)),
            _ => None,
        }
    }
}

impl World {
    /// The event, after those that must come first for there to be a live credential that it takes.
    pub fn steps_to(&self, event: Event) -> Vec<Event> {
        let is_supplied = self
            .model
            .credentials
            .iter()
            .any(|it| event.takes(it) && self.model.is_live(it));
        let mut steps = match event.supplier() {
            Some(supplier) if !is_supplied => self.steps_to(supplier),
            _ => Vec::new(),
        };
        steps.push(event);
        steps
    }

    pub async fn step(&mut self, event: Event) {
        // The server notes a session's use once a minute, so this keeps its times exact.
        self.advance(MINUTE);
        println!("{} {event:?}", self.model.now);
        if self.perform(event).await.is_some() {
            self.coverage.events.insert(event);
        }
        self.check_all().await;
    }

    /// `None` if it had nobody to befall, or was rightly refused.
    async fn perform(&mut self, event: Event) -> Option<()> {
        match event {
            Event::SignInOnPage(kind) => {
                let owner = match kind {
                    Kind::PasskeyCookie => {
                        self.someone(|world, it| world.model.people[it].authenticator.is_some())?
                    }
                    _ => self.someone_named()?,
                };
                self.sign_in_on_page(self.at(SIGN_IN_HOST), owner, kind)
                    .await
                    .map(drop)
            }
            Event::SignInToApi => {
                let owner = self.someone_named()?;
                self.sign_in_to_api(owner).await.map(drop)
            }
            Event::SignInAt(app) => {
                let owner = if app == CODEX_LB {
                    SHARED
                } else {
                    self.someone_named()?
                };
                self.sign_in_at_dialect(owner, app).await.map(drop)
            }
            Event::AdminSignsOut | Event::ChangeRole | Event::Disable | Event::Delete => {
                let owner =
                    self.someone(|world, it| world.model.people[it].status != Status::Deleted)?;
                self.administer(event, owner).await
            }
            Event::Enable => {
                let owner =
                    self.someone(|world, it| world.model.people[it].status == Status::Disabled)?;
                self.administer(event, owner).await
            }
            Event::Recreate => {
                let owner = self.someone(|world, it| {
                    it != SHARED && world.model.people[it].status == Status::Deleted
                })?;
                self.administer(event, owner).await
            }
            Event::SwitchProvider => self.switch_provider().await,
            Event::Reload => self.reload().await,
            Event::ImportAgain => self.import_again().await,
            Event::BackUp => self.back_up().await,
            Event::Restore => self.restore().await,
            Event::Wait => {
                let span = self
                    .rng
                    .choice([MINUTE * 45, MINUTE * 800, DAY * 6, DAY * 8])?;
                println!("    for {} minutes", span.as_secs() / 60);
                self.advance(span);
                Some(())
            }
            _ => {
                let credential = self.credential_for(event)?;
                self.perform_with(event, &credential).await
            }
        }
    }

    async fn perform_with(&mut self, event: Event, credential: &Credential) -> Option<()> {
        match event {
            Event::SignInAgain => self.sign_in_again(credential).await,
            Event::HandOver(app) => {
                let app = app.or_else(|| self.rng.choice(APPS))?;
                self.hand_over(credential, app).await
            }
            Event::HandOff(_) => self.hand_off(credential).await,
            Event::Refresh | Event::ReuseRefreshToken => self.refresh(credential).await,
            Event::MakeKey(kind) => self.make_key(credential, kind).await,
            Event::OverreachWithKey(_) => self.overreach(credential).await,
            Event::AddPasskey => self.add_passkey(credential).await,
            Event::RemovePasskey => self.remove_passkey(credential).await,
            Event::SignOut => self.sign_out(credential).await,
            Event::SignOutEverywhere => self.sign_out_everywhere(credential).await,
            Event::ChangePassword => self.change_password(credential).await,
            Event::ChangeSharedPassword => self.change_shared_password(credential).await,
            Event::UseOneApp => self.use_one_app(credential).await,
            _ => unreachable!("{event:?} takes no credential"),
        }
    }

    /// Past the idle time, or past a browser's whole lifetime.
    async fn use_one_app(&mut self, credential: &Credential) -> Option<()> {
        let was_live = self.model.is_live(credential);
        let mut credential = credential.clone();
        for _ in 0..self.rng.choice([2, 8])? {
            self.advance(DAY * 4);
            println!("    again on {}", self.model.now.date());
            if !credential.kind.is_refresh_token() {
                self.check(std::slice::from_ref(&credential)).await;
            } else if self.refresh(&credential).await.is_some() {
                credential = self
                    .model
                    .credentials
                    .iter()
                    .rfind(|it| it.kind == credential.kind)?
                    .clone();
            }
        }
        was_live.then_some(())
    }

    /// Mostly a live one.
    fn credential_for(&mut self, event: Event) -> Option<Credential> {
        let takes_ended = self.rng.u8(..6) == 0;
        let candidates = self.model.credentials.iter().filter(|it| event.takes(it));
        let candidates: Vec<_> = candidates
            .filter(|it| takes_ended || self.model.is_live(it))
            .collect();
        let credential = self.rng.choice(candidates)?.clone();
        println!(
            "    with the {credential}, which is {:?}",
            self.model.standing(&credential)
        );
        Some(credential)
    }

    fn someone_named(&mut self) -> Option<usize> {
        self.someone(|_, it| it != SHARED)
    }

    fn someone(&mut self, fits: impl Fn(&Self, usize) -> bool) -> Option<usize> {
        let candidates: Vec<_> = (0..self.model.people.len())
            .filter(|it| fits(self, *it))
            .collect();
        let chosen = self.rng.choice(candidates)?;
        println!("    for {}", self.model.people[chosen].name);
        Some(chosen)
    }
}
