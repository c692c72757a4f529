//! Making, changing and removing clients. All of it takes a `super_admin`, since a client is sent
//! the identity of whoever signs in to it.

use std::sync::Arc;

use super::registry::Clients;
use crate::identity::audit::Audit;
use crate::identity::organizations::organization_of;
use crate::identity::policy::Policy;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Result};
use crate::model::{BadField, Client, ClientKind, Role, Secret, check_client_secret, name_key};
use crate::store::{Setting, Store, StoredClient, Tx};

const NO_ISSUER: Error = Error::Impossible(
    "Clients need the setting public_url, which is the issuer. Set it, or choose the sign-in \
     address on the admin pages.",
);

/// Each field that is `None` stays as it is.
#[derive(Default)]
pub(crate) struct ClientChanges {
    /// An empty name stands for the id.
    pub name: Option<String>,
    /// `Some(None)` makes the client public.
    pub secret: Option<Option<Secret>>,
    pub redirect_uris: Option<Vec<String>>,
    pub post_logout_redirect_uris: Option<Vec<String>>,
    /// An empty text removes it, as it does `organization`.
    pub backchannel_logout_uri: Option<String>,
    pub users: Option<Vec<String>>,
    pub groups: Option<Vec<String>>,
    pub min_role: Option<Option<Role>>,
    pub two_factor: Option<bool>,
    pub organization: Option<String>,
}

/// What admins do to clients.
pub(crate) struct ClientAdministration {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) clients: Arc<Clients>,
    pub(in crate::identity) policy: Arc<Policy>,
}

impl ClientAdministration {
    pub async fn list(&self, admin: &Admin) -> Result<Vec<Arc<Client>>> {
        admin.require_super()?;
        self.clients.all().await
    }

    pub async fn get(&self, admin: &Admin, id: &str) -> Result<Arc<Client>> {
        admin.require_super()?;
        let client = self.clients.find(id).await?;
        client.ok_or(Error::NotFound("client"))
    }

    /// A command that was not given the server's settings takes the last server's `public_url`.
    pub async fn issuer(&self) -> Result<String> {
        if let Some(url) = self.policy.public_url() {
            return Ok(url.to_string());
        }
        let mut conn = self.store.read().await?;
        conn.setting(Setting::PublicUrl).await?.ok_or(NO_ISSUER)
    }

    pub async fn add(&self, admin: &Admin, id: &str, fields: ClientChanges) -> Result<Client> {
        admin.require_super()?;
        self.issuer().await?;

        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let is_declared = self.clients.is_declared(&mut tx, id).await?;
        if is_declared || tx.client(id).await?.is_some() {
            return Err(Error::Taken("id"));
        }
        let blank = Client::new(id, ClientKind::Stored);
        let client = self.save(&mut tx, blank, None, fields).await?;
        self.commit(tx, admin, "client_created", id).await?;
        Ok(client)
    }

    pub async fn change(&self, admin: &Admin, id: &str, changes: ClientChanges) -> Result<Client> {
        admin.require_super()?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let stored = self.undeclared(&mut tx, id).await?;
        if stored.client.is_self_registered() {
            return Err(Error::Conflict(
                "This client registered itself. It can be removed, but not changed.",
            ));
        }

        let action = match changes.secret {
            Some(_) => "client_secret_changed",
            None => "client_changed",
        };
        let secret = self.clients.secret_of(&stored)?;
        let client = Client::clone(&stored.client);
        let client = self.save(&mut tx, client, secret, changes).await?;
        self.commit(tx, admin, action, id).await?;
        Ok(client)
    }

    /// Its grants end with it.
    pub async fn remove(&self, admin: &Admin, id: &str) -> Result<()> {
        admin.require_super()?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        self.undeclared(&mut tx, id).await?;
        tx.delete_client(id).await?;
        self.commit(tx, admin, "client_deleted", id).await
    }

    async fn undeclared(&self, tx: &mut Tx<'_>, id: &str) -> Result<StoredClient> {
        if self.clients.is_declared(tx, id).await? {
            return Err(Error::Conflict(
                "This client is declared in the config file. Change it there.",
            ));
        }
        tx.client(id).await?.ok_or(Error::NotFound("client"))
    }

    /// Applies the changes, checks the result and stores it.
    async fn save(
        &self,
        tx: &mut Tx<'_>,
        mut client: Client,
        old_secret: Option<Secret>,
        mut changes: ClientChanges,
    ) -> Result<Client> {
        let secret = changes.secret.take().unwrap_or(old_secret);
        if let Some(secret) = &secret {
            check_client_secret(secret.expose()).map_err(|why| Error::invalid("secret", why))?;
        }
        client.has_secret = secret.is_some();

        let names_organization = changes.organization.is_some();
        changes.apply(&mut client);
        if let Err(BadField { field, why }) = client.check() {
            return Err(Error::invalid(field, why));
        }
        if names_organization {
            organization_of(tx, client.conditions.organization.as_deref()).await?;
        }
        self.clients
            .save(tx, &client, secret.as_ref(), None)
            .await?;
        Ok(client)
    }

    async fn commit(&self, mut tx: Tx<'_>, admin: &Admin, action: &str, id: &str) -> Result<()> {
        let event = self.audit.admin_event(admin, action, None);
        tx.audit(event.detail(id)).await?;
        Ok(tx.commit().await?)
    }
}

impl ClientChanges {
    fn apply(self, client: &mut Client) {
        if let Some(name) = self.name {
            client.name = unless_blank(&name).unwrap_or_else(|| client.id.clone());
        }
        if let Some(uris) = self.redirect_uris {
            client.redirect_uris = uris;
        }
        if let Some(uris) = self.post_logout_redirect_uris {
            client.post_logout_redirect_uris = uris;
        }
        if let Some(uri) = self.backchannel_logout_uri {
            client.backchannel_logout_uri = unless_blank(&uri);
        }

        let conditions = &mut client.conditions;
        if let Some(users) = self.users {
            conditions.users = users.iter().map(|name| name_key(name)).collect();
        }
        if let Some(groups) = self.groups {
            conditions.groups = groups.iter().map(|name| name.trim().into()).collect();
        }
        if let Some(slug) = self.organization {
            conditions.organization = unless_blank(&slug);
        }
        conditions.min_role = self.min_role.unwrap_or(conditions.min_role);
        conditions.two_factor = self.two_factor.unwrap_or(conditions.two_factor);
    }
}

fn unless_blank(text: &str) -> Option<String> {
    let text = text.trim();
    (!text.is_empty()).then(|| text.to_owned())
}
