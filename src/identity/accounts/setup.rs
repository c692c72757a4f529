//! First run: who may make the first admin. Setup has one winner, and closes for good with the
//! first `super_admin`.

use std::sync::Arc;

use uuid::Uuid;

use super::passwords::Passwords;
use super::writer::AccountWriter;
use crate::config::Config;
use crate::identity::audit::Audit;
use crate::identity::organizations::require_organization;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::attempt::Proven;
use crate::identity::{Error, NewAccount, Result, names};
use crate::model::{
    Account, AuthMethod, Clock, DAY, Digest, FIRST_ORGANIZATION, Organization, Role, Secret, Source,
};
use crate::store::{Conn, Purpose, Store, Ticket, Tx};

/// What a caller brings to setup.
pub(crate) struct SetupProof {
    /// From the link, a header, a field or the cookie that the link left. One valid token is
    /// enough.
    pub tokens: Vec<Secret>,
    /// The request gives every sign of coming from this machine. A tunnel can give them too.
    pub local: bool,
}

/// What setup changes of the first organization.
#[derive(Clone, Copy, Default)]
pub(crate) struct FirstOrganization<'a> {
    pub name: Option<&'a str>,
    pub slug: Option<&'a str>,
}

/// A first admin and organization that have passed every check.
pub(crate) struct PreparedSetup {
    account: Account,
    organization: Organization,
}

impl PreparedSetup {
    /// Gives the admin the id of the user that an app has already made for them.
    pub fn take_id(&mut self, id: Uuid) {
        self.account.id = id;
    }
}

/// Makes the first admin.
pub(crate) struct Setup {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) passwords: Arc<Passwords>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
}

impl Setup {
    /// Makes the unattended admin if setup is still open.
    pub async fn create_initial_admin(&self, config: &Config) -> Result<()> {
        let Some((username, password)) = &config.initial_admin else {
            return Ok(());
        };
        if self.is_done().await? {
            return Ok(());
        }
        let new = NewAccount {
            role: Role::SuperAdmin,
            ..NewAccount::new(username, Some(password.clone()))
        };
        let mut account = self.account_writer.prepare(new).await?;
        let mut tx = self.store.write().await?;
        if !tx.state().await?.setup_done() {
            self.save_first_admin(&mut tx, &mut account, &Source::default())
                .await?;
        }
        Ok(tx.commit_without_waiting().await?)
    }

    /// Makes a setup token. Earlier tokens stay valid, since other nodes printed theirs. Once setup
    /// is closed, a token can only set a shared password.
    pub async fn mint_token(&self) -> Result<Secret> {
        let mut tx = self.store.write().await?;
        let token = self.keyring.opaque_token();
        let ticket = Ticket {
            account: None,
            data: (),
            expires_at: self.clock.now() + DAY * 7,
        };
        tx.save_ticket(Purpose::Setup, token.digest(), &ticket)
            .await?;
        tx.commit().await?;
        Ok(token)
    }

    pub async fn is_done(&self) -> Result<bool> {
        let state = self.store.state().await?;
        Ok(state.setup_done())
    }

    /// Whether nobody could sign in yet, so that setup is the only way on.
    pub async fn is_fresh(&self) -> Result<bool> {
        let state = self.store.state().await?;
        Ok(!state.setup_done() && !state.has_accounts)
    }

    pub async fn may_set_up(&self, proof: &SetupProof) -> Result<()> {
        let mut conn = self.store.read().await?;
        self.check_proof(&mut conn, proof).await
    }

    /// For products whose setup is over as soon as any user exists: a caller without the token then
    /// gets `SetupClosed`.
    pub async fn may_set_up_first_user(&self, proof: &SetupProof) -> Result<()> {
        match self.may_set_up(proof).await {
            Err(Error::SetupTokenNeeded) if !self.is_fresh().await? => Err(Error::SetupClosed),
            result => result,
        }
    }

    /// Refuses what [`Self::set_up`] would, before an app is told of its admin. Returns the name as
    /// it will be stored.
    pub async fn check_first_admin(&self, username: &str, password: &Secret) -> Result<String> {
        let username = names::username(username)?;
        self.passwords.check_new("password", password)?;
        let holder = self.store.read().await?.account_named(&username).await?;
        if holder.is_some() {
            return Err(Error::Taken("username"));
        }
        Ok(username)
    }

    /// Makes the first `super_admin`, and gives the first organization the name and slug that are
    /// passed.
    pub async fn set_up(
        &self,
        proof: &SetupProof,
        new: NewAccount,
        source: &Source,
        organization: FirstOrganization<'_>,
    ) -> Result<(Proven, Organization)> {
        let prepared = self.prepare(proof, new, organization).await?;
        self.finish(proof, prepared, source).await
    }

    /// Makes every check of [`Self::set_up`], and stores nothing.
    pub async fn prepare(
        &self,
        proof: &SetupProof,
        new: NewAccount,
        FirstOrganization { name, slug }: FirstOrganization<'_>,
    ) -> Result<PreparedSetup> {
        self.may_set_up(proof).await?;
        let new = NewAccount {
            role: Role::SuperAdmin,
            ..new
        };
        let account = self.account_writer.prepare(new).await?;
        let mut tx = self.store.write().await?;
        self.check_proof(&mut tx, proof).await?;
        let mut organization = require_organization(&mut tx, FIRST_ORGANIZATION).await?;
        if let Some(name) = names::label("organization_name", name.unwrap_or_default(), 255)? {
            organization.name = name;
        }
        if let Some(slug) = slug.filter(|slug| *slug != organization.slug) {
            organization.slug = names::slug("organization_slug", slug)?;
            if tx.organization_by_slug(slug).await?.is_some() {
                return Err(Error::Taken("organization_slug"));
            }
        }
        names::ensure_free(&mut tx, &account).await?;
        tx.commit().await?;
        Ok(PreparedSetup {
            account,
            organization,
        })
    }

    /// Stores what [`Self::prepare`] has checked, unless another caller has won setup since.
    pub async fn finish(
        &self,
        proof: &SetupProof,
        prepared: PreparedSetup,
        source: &Source,
    ) -> Result<(Proven, Organization)> {
        let PreparedSetup {
            mut account,
            organization,
        } = prepared;
        let mut tx = self.store.write().await?;
        self.check_proof(&mut tx, proof).await?;
        // The id may be an app's choice, which must not replace an account.
        if tx.account(account.id).await?.is_some() {
            return Err(Error::Taken("id"));
        }
        tx.save_organization(&organization).await?;
        self.save_first_admin(&mut tx, &mut account, source).await?;
        tx.commit().await?;
        let proven = Proven {
            account,
            methods: vec![AuthMethod::Password],
        };
        Ok((proven, organization))
    }

    async fn save_first_admin(
        &self,
        tx: &mut Tx<'_>,
        account: &mut Account,
        source: &Source,
    ) -> Result<()> {
        self.account_writer.save(tx, account).await?;
        let event = self.audit.event("setup", Some(account), source);
        tx.audit(event).await?;
        Ok(())
    }

    pub(in crate::identity) async fn check_proof(
        &self,
        conn: &mut Conn,
        proof: &SetupProof,
    ) -> Result<()> {
        let state = conn.state().await?;
        if state.setup_done() {
            return Err(Error::SetupClosed);
        }
        if proof.local && !state.has_accounts {
            return Ok(());
        }
        self.find_token(conn, proof).await?;
        Ok(())
    }

    pub(in crate::identity) async fn find_token(
        &self,
        conn: &mut Conn,
        proof: &SetupProof,
    ) -> Result<Digest> {
        for token in &proof.tokens {
            let digest = Digest::of(token.expose().trim());
            let ticket = conn
                .ticket::<()>(Purpose::Setup, digest, self.clock.now())
                .await?;
            if ticket.is_some() {
                return Ok(digest);
            }
        }
        Err(Error::SetupTokenNeeded)
    }
}
