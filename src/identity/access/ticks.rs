//! Reading and changing the ticks, for an admin of the app's organization.

use std::sync::Arc;

use uuid::Uuid;

use crate::config::AppConfig;
use crate::identity::audit::Audit;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Result, names};
use crate::model::{
    Account, AuditEntry, FIRST_ORGANIZATION, Tick, TickLevel, TickSubject, name_key,
};
use crate::store::{Conn, Store, Tx};

/// A subject, and its new level. `None` removes its tick.
pub(crate) type TickChange = (TickSubject, Option<TickLevel>);

/// All the ticks of one app. Groups and people are in order of name.
pub(crate) struct AppTicks {
    /// The app's.
    pub organization: Uuid,
    pub everyone: TickLevel,
    pub groups: Vec<(String, TickLevel)>,
    pub people: Vec<(Account, TickLevel)>,
}

/// Reads and changes who may open each app.
pub(crate) struct TickAdministration {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
}

impl TickAdministration {
    pub async fn at(&self, admin: &Admin, app: &AppConfig) -> Result<AppTicks> {
        let mut conn = self.store.read().await?;
        let organization = managed_organization(&mut conn, admin, app).await?;
        let mut found = AppTicks {
            organization,
            everyone: TickLevel::Open,
            groups: Vec::new(),
            people: Vec::new(),
        };
        let ticks = conn.ticks_at(&app.name, organization).await?;
        for tick in ticks {
            match tick.subject {
                TickSubject::Everyone => found.everyone = tick.level,
                TickSubject::Group(name) => found.groups.push((name, tick.level)),
                TickSubject::Account(id) => {
                    // The tick of someone who has left the organization opens nothing.
                    if let Some(account) = conn.account(id).await?
                        && account.organization == Some(organization)
                    {
                        found.people.push((account, tick.level));
                    }
                }
            }
        }
        found.groups.sort();
        found
            .people
            .sort_by_cached_key(|(account, _)| name_key(&account.username));
        Ok(found)
    }

    /// The account's own ticks, its groups' and everyone's, at every app.
    pub async fn concerning(&self, admin: &Admin, account: &Account) -> Result<Vec<Tick>> {
        admin.require_reach(account.organization)?;
        let mut conn = self.store.read().await?;
        Ok(conn.ticks_concerning(account).await?)
    }

    /// Makes all of the changes, or none.
    pub async fn set(
        &self,
        admin: &Admin,
        app: &AppConfig,
        changes: Vec<TickChange>,
    ) -> Result<()> {
        let changes = changes.into_iter().map(|change| (app, change)).collect();
        self.set_at_several(admin, changes).await
    }

    /// Like [`Self::set`], with an app for each change.
    pub async fn set_at_several(
        &self,
        admin: &Admin,
        changes: Vec<(&AppConfig, TickChange)>,
    ) -> Result<()> {
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        for (app, change) in changes {
            self.apply(&mut tx, admin, app, change).await?;
        }
        tx.delete_guest_links_of_unticked().await?;
        Ok(tx.commit().await?)
    }

    async fn apply(
        &self,
        tx: &mut Tx<'_>,
        admin: &Admin,
        app: &AppConfig,
        (mut subject, mut level): TickChange,
    ) -> Result<()> {
        let organization = managed_organization(tx, admin, app).await?;
        let mut account = None;
        let whom = match &mut subject {
            TickSubject::Everyone => {
                // That is the default, and without a row no grant has to carry it.
                level = level.filter(|level| *level != TickLevel::Open);
                "everyone".to_owned()
            }
            TickSubject::Group(name) => {
                *name = names::required_label("group", name, 255)?;
                refuse_closed_group(level)?;
                format!("group {name:?}")
            }
            TickSubject::Account(id) => {
                let found = managed_account(tx, admin, organization, *id).await?;
                account = Some(found);
                "account".to_owned()
            }
        };
        tx.save_tick(&app.name, organization, &subject, level)
            .await?;

        let event = self
            .audit
            .admin_event(admin, "access_changed", account.as_ref());
        let event = AuditEntry {
            app: Some(app.name.clone()),
            organization: Some(organization),
            ..event
        };
        let level = level.map_or("default", TickLevel::as_str);
        tx.audit(event.detail(format!("{whom}: {level}"))).await?;
        Ok(())
    }
}

/// The app's organization. An app that the admin does not manage looks like one that does not
/// exist.
async fn managed_organization(conn: &mut Conn, admin: &Admin, app: &AppConfig) -> Result<Uuid> {
    let id = match app.organization.as_deref() {
        Some(slug) => conn.organization_by_slug(slug).await?.map(|it| it.id),
        None => Some(FIRST_ORGANIZATION),
    };
    admin
        .require_reach(id)
        .map_err(|_| Error::NotFound("app"))?;
    id.ok_or(Error::Impossible(
        "The app names an organization that does not exist, so no account can open it.",
    ))
}

async fn managed_account(
    conn: &mut Conn,
    admin: &Admin,
    organization: Uuid,
    id: Uuid,
) -> Result<Account> {
    let account = conn.account(id).await?.ok_or(Error::NotFound("account"))?;
    admin.require_manages(&account)?;
    if account.organization != Some(organization) {
        return Err(Error::Impossible(
            "That account is not in the app's organization, and no tick can let it in.",
        ));
    }
    Ok(account)
}

/// The widest of a person's groups decides, so such a tick would not hold for all its members.
fn refuse_closed_group(level: Option<TickLevel>) -> Result<()> {
    if level == Some(TickLevel::Closed) {
        return Err(Error::Impossible(
            "A group cannot be kept out. Close the app to everyone, and tick those who may open it.",
        ));
    }
    Ok(())
}
