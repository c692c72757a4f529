//! Runs one event: chooses its person or credential, performs it, and checks the result.
//!
//! An event's method returns `None` if it had no effect: nobody fitted, or the server rightly
//! refused it.

use super::apps::{APPS, CODEX_LB, SIGN_IN_HOST};
use super::credential::{Credential, Kind};
use super::events::Event;
use super::reference::{Person, Status};
use super::world::{SHARED, World};
use crate::tests::prelude::*;

impl World {
    /// The event, after those that must come first for there to be a live credential that it takes.
    pub fn steps_to(&self, event: Event) -> Vec<Event> {
        let is_supplied = self
            .model
            .credentials
            .iter()
            .any(|held| event.takes(held) && self.model.is_live(held));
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

    async fn perform(&mut self, event: Event) -> Option<()> {
        match event {
            Event::SignInOnPage(kind) => {
                let owner = match kind {
                    Kind::PasskeyCookie => {
                        self.choose_person(|_, person| person.authenticator.is_some())?
                    }
                    _ => self.choose_named_person()?,
                };
                let browser = self.at(SIGN_IN_HOST);
                self.sign_in_on_page(browser, owner, kind).await?;
            }
            Event::SignInToApi => {
                let owner = self.choose_named_person()?;
                self.sign_in_to_api(owner).await?;
            }
            Event::SignInAt(app) => {
                let owner = if app == CODEX_LB {
                    SHARED
                } else {
                    self.choose_named_person()?
                };
                self.sign_in_at_dialect(owner, app).await?;
            }
            Event::AdminSignsOut => {
                let owner = self.choose_existing_person()?;
                self.admin_signs_out(owner).await;
            }
            Event::ChangeRole => {
                let owner = self.choose_existing_person()?;
                self.change_role(owner).await;
            }
            Event::Disable => {
                let owner = self.choose_existing_person()?;
                self.disable(owner).await;
            }
            Event::Enable => {
                let owner = self.choose_person(|_, person| person.status == Status::Disabled)?;
                self.enable(owner).await;
            }
            Event::Delete => {
                let owner = self.choose_existing_person()?;
                self.delete(owner).await;
            }
            Event::Recreate => {
                let owner = self.choose_person(|index, person| {
                    index != SHARED && person.status == Status::Deleted
                })?;
                self.recreate(owner).await;
            }
            Event::Tick => {
                let owner = self.choose_existing_person()?;
                self.tick(owner).await;
            }
            Event::ReachEndDate => {
                let owner =
                    self.choose_person(|index, person| index != SHARED && person.is_active())?;
                self.reach_end_date(owner).await;
            }
            Event::AddOrRemoveApp => self.add_or_remove_app().await,
            Event::Share => self.share().await,
            Event::RevokeLink => self.revoke_link().await?,
            Event::SwitchProvider => self.switch_provider().await,
            Event::Reload => self.reload().await,
            Event::ImportAgain => self.import_again().await,
            Event::BackUp => self.back_up().await,
            Event::Restore => self.restore().await?,
            Event::Wait => self.wait(),
            _ => {
                let credential = self.choose_credential(event)?;
                self.perform_with(event, &credential).await?;
            }
        }
        Some(())
    }

    async fn perform_with(&mut self, event: Event, credential: &Credential) -> Option<()> {
        match event {
            Event::SignInAgain => self.sign_in_again(credential).await,
            Event::HandOver(app) => {
                let app = app.or_else(|| self.rng.choice(APPS))?;
                self.hand_over(credential, app).await
            }
            Event::HandOff(_) => self.hand_off(credential).await,
            Event::Authorize(kind) => self.authorize(credential, kind).await,
            Event::Refresh | Event::RefreshGrant | Event::ReuseRefreshToken => {
                self.refresh(credential).await
            }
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

    fn wait(&mut self) {
        let spans = [MINUTE * 45, MINUTE * 800, DAY * 6, DAY * 8];
        let span = self.rng.choice(spans).unwrap();
        println!("    for {} minutes", span.as_secs() / 60);
        self.advance(span);
    }

    /// Uses only this credential until the idle time, or a browser's whole lifetime, has passed.
    async fn use_one_app(&mut self, credential: &Credential) -> Option<()> {
        let was_live = self.model.is_live(credential);
        let mut credential = credential.clone();
        let uses = self.rng.choice([2, 8])?;
        for _ in 0..uses {
            self.advance(DAY * 4);
            println!("    again on {}", self.model.now.date());
            if !credential.kind.is_refresh_token() {
                self.check(std::slice::from_ref(&credential)).await;
            } else if self.refresh(&credential).await.is_some() {
                let mut issued = self.model.credentials.iter();
                let successor = issued.rfind(|held| held.kind == credential.kind)?;
                credential = successor.clone();
            }
        }
        was_live.then_some(())
    }

    /// Five times in six, the choice is among live credentials only.
    fn choose_credential(&mut self, event: Event) -> Option<Credential> {
        let takes_ended = self.rng.u8(..6) == 0;
        let candidates: Vec<_> = self
            .model
            .credentials
            .iter()
            .filter(|held| event.takes(held))
            .filter(|held| takes_ended || self.model.is_live(held))
            .collect();
        let credential = self.rng.choice(candidates)?.clone();
        let standing = self.model.standing(&credential);
        println!("    with the {credential}, which is {standing:?}");
        Some(credential)
    }

    fn choose_named_person(&mut self) -> Option<usize> {
        self.choose_person(|index, _| index != SHARED)
    }

    fn choose_existing_person(&mut self) -> Option<usize> {
        self.choose_person(|_, person| person.status != Status::Deleted)
    }

    fn choose_person(&mut self, fits: impl Fn(usize, &Person) -> bool) -> Option<usize> {
        let people = &self.model.people;
        let candidates: Vec<_> = (0..people.len())
            .filter(|&index| fits(index, &people[index]))
            .collect();
        let chosen = self.rng.choice(candidates)?;
        println!("    for {}", people[chosen].name);
        Some(chosen)
    }
}
