//! Ticks, groups and end dates.

mod end_dates;
mod escapes;
mod groups;
mod ticks;

use super::prelude::*;
use crate::config::AppConfig;
use crate::model::TickLevel::{self, Closed, Open, Read};
use crate::model::TickSubject::{self, Everyone};

const ACCESS: &str = "/_doorward/admin/apps/default/access";

fn first_app(rig: &Rig) -> AppConfig {
    rig.config().apps.remove(0)
}

async fn tick(rig: &Rig, subject: TickSubject, level: Option<TickLevel>) {
    let changes = vec![(subject, level)];
    let ticks = &rig.identity().ticks;
    let app = first_app(rig);
    ticks.set(&operator(), &app, changes).await.unwrap();
}

async fn person(rig: &Rig, name: &str) -> TickSubject {
    TickSubject::Account(rig.id(name).await)
}

fn group(name: &str) -> TickSubject {
    TickSubject::Group(name.into())
}

async fn join(rig: &Rig, name: &str, group: &str) {
    let id = rig.id(name).await;
    let groups = &rig.identity().groups;
    groups.add_member(&operator(), group, id).await.unwrap();
}

/// The statuses of a read and of a write.
async fn tries(client: &Client) -> [u16; 2] {
    let read = client.get("/").await;
    let write = client.post("/").await;
    [read.status, write.status]
}

/// Sends an admin's form, with the password that it asks for.
async fn confirmed(browser: &Client, target: &str, fields: &[(&str, &str)]) -> Reply {
    let mut fields = fields.to_vec();
    fields.extend([("sure", "yes"), ("current_password", PASSWORD)]);
    browser.submit(target, &fields).await
}
