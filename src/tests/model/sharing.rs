//! The events that admins cause on the pages: stored apps, ticks, end dates and guest links.

use super::apps::{PLAIN, STORED};
use super::check::assert_answer;
use super::reference::{Link, Status};
use super::world::World;
use crate::model::{TickLevel, TickSubject};
use crate::tests::prelude::*;

/// How many links are kept for replay.
const MOST_LINKS: usize = 3;

impl World {
    /// An app that is added anew inherits no link.
    pub async fn add_or_remove_app(&mut self) {
        let admin = self.admin().await;
        if self.model.has_stored_app {
            assert_eq!(admin.status(&format!("DELETE /apps/{STORED}")).await, 204);
            for link in &mut self.model.links {
                link.is_revoked |= link.app == STORED;
            }
        } else {
            let app = json!({
                "name": STORED,
                "host": format!("{STORED}.localhost"),
                "upstream": format!("http://{}", self.rig.upstream.address),
            });
            admin.call("POST /apps/", app).await.expect(201);
        }
        self.model.has_stored_app = !self.model.has_stored_app;
    }

    /// Gives the person the next kind of tick at the app without a dialect.
    pub async fn tick(&mut self, owner: usize) {
        let person = &mut self.model.people[owner];
        person.tick = match person.tick {
            TickLevel::Open => TickLevel::Closed,
            TickLevel::Closed => TickLevel::Read,
            TickLevel::Read => TickLevel::Open,
        };
        let id = self.rig.id(person.name).await;
        let change = (TickSubject::Account(id), Some(person.tick));
        let config = self.rig.config();
        let app = config.apps.iter().find(|app| app.name == PLAIN).unwrap();
        let ticks = &self.rig.identity().ticks;
        ticks.set(&operator(), app, vec![change]).await.unwrap();
    }

    /// The credentials are cached once more before the date passes, with no write to say so.
    pub async fn reach_end_date(&mut self, owner: usize) {
        let changes = Changes {
            expires_at: Some(Some(self.model.now + MINUTE)),
            ..Changes::default()
        };
        self.rig
            .change(self.model.people[owner].name, changes)
            .await;
        self.check_all().await;
        self.advance(MINUTE);
        self.model.people[owner].status = Status::Disabled;
        self.model.end_sessions(owner, None);
    }

    pub async fn share(&mut self) {
        let app = if self.model.has_stored_app {
            STORED
        } else {
            PLAIN
        };
        let hours = self.rng.choice([1, 500]).unwrap();
        let admin = self.admin().await;
        let route = format!("POST /apps/{app}/links/");
        let made = admin.call(&route, json!({ "hours": hours })).await;
        let made = made.expect(201).json();
        let url = made["url"].as_str().unwrap();
        let guest = self.at(app);
        let target = &url[url.find("/_doorward/").unwrap()..];
        guest.open(target).await.expect(303);

        let links = &mut self.model.links;
        if links.len() == MOST_LINKS {
            links.remove(0);
        }
        links.push(Link {
            id: made["id"].as_str().unwrap().into(),
            app,
            cookie: guest.cookie_line("/"),
            expires_at: self.model.now + MINUTE * 60 * hours,
            is_revoked: false,
        });
    }

    pub async fn revoke_link(&mut self) -> Option<()> {
        let admin = self.admin().await;
        let now = self.model.now;
        let link = self.model.links.iter_mut().find(|link| link.is_live(now))?;
        let route = format!("DELETE /apps/{}/links/{}", link.app, link.id);
        assert_eq!(admin.status(&route).await, 204);
        link.is_revoked = true;
        Some(())
    }

    /// A link reads its own app while it lives, and passes no rule that asks for a role.
    pub async fn check_links(&mut self) {
        for link in &self.model.links {
            let reply = self
                .at(link.app)
                .get("/")
                .header("cookie", &link.cookie)
                .await;
            if link.app == STORED && !self.model.has_stored_app {
                reply.expect(421);
                continue;
            }
            let is_live = link.is_live(self.model.now);
            let is_allowed = is_live && self.restricted_app != Some(link.app);
            assert_answer(&reply, is_allowed, &format!("{link:?}"));
            self.coverage.link_answers.insert(is_allowed);
        }
    }
}
