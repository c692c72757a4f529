//! FreeSDN's users and organizations as a backend, and the token that its server takes.

use async_trait::async_trait;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::database::{Column, Database, NOT_DELETED, ORGANIZATIONS, USERS};
use crate::identity::backends::{
    BackendError, BackendResult, BackendRow, CREDENTIAL_LIFE, CredentialRequest, StoreName,
    UserChange, UserStore,
};
use crate::model::{BackendLink, BackendUser, Organization, Role, Secret, Timestamp};

/// What FreeSDN stores for a user who has no password.
const NO_PASSWORD: &str = "!SSO_MANAGED";

const USER_COLUMNS: &str =
    "id email username hashed_password role mfa_enabled is_active is_verified
    failed_login_attempts language preferences organization_id token_version";

/// Filled in where the table has them.
const OPTIONAL_USER_COLUMNS: &str = "full_name created_at updated_at";

const ORGANIZATION_COLUMNS: &str = "id name slug";

/// FreeSDN refuses a token that was issued in its future.
const CLOCK_SKEW_SECONDS: i64 = 30;

pub(super) struct Users {
    database: Database,
    secret_key: Secret,
}

impl Users {
    pub fn new(url: &str, secret_key: Secret) -> Result<Self, String> {
        Ok(Self {
            database: Database::at(url)?,
            secret_key,
        })
    }

    async fn find_user(&self, condition: &str, value: &str) -> BackendResult<Option<BackendRow>> {
        let rows = self.database.rows(USERS, condition, &[value]).await?;
        rows.first().map(user_row).transpose()
    }

    async fn write(
        &self,
        row: &BackendRow,
        mut fields: Value,
        now: Timestamp,
    ) -> BackendResult<BackendRow> {
        fields["updated_at"] = json!(now);
        // Keeps the statement whole where the table has none of the other columns.
        fields["id"] = json!(row.id);
        let stored = self.database.update(USERS, &row.id, &fields).await?;
        user_row(&stored)
    }
}

#[async_trait]
impl UserStore for Users {
    fn name(&self) -> &StoreName {
        &self.database.name
    }

    async fn check(&self) -> BackendResult<()> {
        let users = self.database.columns(USERS).await?;
        let organizations = self.database.columns(ORGANIZATIONS).await?;
        if users.is_empty() && organizations.is_empty() {
            return Err(BackendError::AwaitsSetup);
        }
        require_columns(USERS, &users, USER_COLUMNS)?;
        require_columns(ORGANIZATIONS, &organizations, ORGANIZATION_COLUMNS)?;
        refuse_unknown_required_columns(&users)
    }

    async fn linked_row(&self, link: &BackendLink) -> BackendResult<Option<BackendRow>> {
        self.find_user("id::text = $1", &link.row_id).await
    }

    async fn row_with_id_of(&self, user: &BackendUser) -> BackendResult<Option<BackendRow>> {
        self.find_user("id::text = $1", &user.account.to_string())
            .await
    }

    async fn row_named(&self, name: &str) -> BackendResult<Option<BackendRow>> {
        let condition = format!("lower($1) IN (lower(username), lower(email)) AND {NOT_DELETED}");
        self.find_user(&condition, name).await
    }

    async fn insert(&self, user: &BackendUser, now: Timestamp) -> BackendResult<BackendRow> {
        // The frontend shows the backend ids that it got from us, so the row takes the account's.
        let fields = json!({
            "id": user.account,
            "email": email_of(user),
            "username": user.username,
            "full_name": user.full_name.as_ref().unwrap_or(&user.username),
            "hashed_password": NO_PASSWORD,
            "role": user.role,
            "organization_id": user.organization,
            "is_active": user.active,
            "is_verified": user.email.is_some(),
            "mfa_enabled": false,
            "failed_login_attempts": 0,
            "token_version": 0,
            "language": "en",
            "preferences": {},
            "created_at": now,
            "updated_at": now,
        });
        let stored = self.database.insert(USERS, &fields).await?;
        user_row(&stored)
    }

    async fn update(&self, row: &BackendRow, change: &UserChange<'_>) -> BackendResult<BackendRow> {
        let mut row = row.clone();
        // Rights go first and alone, so that a name which is taken there cannot hold up a
        // deactivation.
        let mut rights = changed_rights(change);
        if rights != json!({}) {
            // Ends the tokens and sockets of the former rights. A second node that writes the same
            // raises nothing.
            if differs_from(&row, &rights) {
                rights["token_version"] = json!(token_version(&row) + 1);
            }
            row = self.write(&row, rights, change.now).await?;
        }
        let names = changed_names(change);
        if names == json!({}) {
            return Ok(row);
        }
        match self.write(&row, names, change.now).await {
            // The row keeps its old names. Failing would leave the rights written but not recorded.
            Err(BackendError::Refused(why)) => {
                tracing::warn!(
                    user = row.name,
                    "the backend's user keeps its name and address: {why}"
                );
                Ok(row)
            }
            written => written,
        }
    }

    async fn credential(
        &self,
        row: &BackendRow,
        request: &CredentialRequest<'_>,
    ) -> BackendResult<Secret> {
        let issued_at = request.now.seconds() - CLOCK_SKEW_SECONDS;
        let claims = json!({
            "sub": row.id,
            "type": "access",
            "iss": "freesdn",
            "aud": "freesdn-api",
            "iat": issued_at,
            "exp": issued_at + CREDENTIAL_LIFE.as_secs() as i64,
            "tv": token_version(row),
            "role": row.details["role"],
            "org_id": row.details["organization_id"],
        });
        let key = EncodingKey::from_secret(self.secret_key.expose().as_bytes());
        let token =
            key.and_then(|key| jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key));
        token
            .map(Secret::from)
            .map_err(|error| BackendError::Down(format!("SECRET_KEY cannot sign: {error}")))
    }

    async fn organizations(&self) -> BackendResult<Option<Vec<Organization>>> {
        self.database.organizations().await.map(Some)
    }

    async fn save_organization(&self, organization: &Organization) -> BackendResult<()> {
        let id = organization.id.to_string();
        let mut fields = json!({
            "name": organization.name,
            "description": organization.description,
            "contact_email": organization.contact_email,
            "contact_phone": organization.contact_phone,
            "settings": organization.settings,
            "is_active": organization.active,
            "updated_at": organization.updated_at,
        });
        let mut rows = self
            .database
            .rows(ORGANIZATIONS, "id::text = $1", &[&id])
            .await?;
        if let Some(stored) = rows.pop() {
            fields["settings"] = merged_settings(&stored, organization);
            self.database.update(ORGANIZATIONS, &id, &fields).await?;
        } else {
            fields["id"] = json!(id);
            fields["slug"] = json!(organization.slug);
            fields["created_at"] = json!(organization.created_at);
            self.database.insert(ORGANIZATIONS, &fields).await?;
        }
        Ok(())
    }
}

/// FreeSDN also knows two roles that cannot be assigned.
pub(super) fn role_named(name: &str) -> Result<Role, String> {
    match name.to_lowercase().as_str() {
        "admin" => Ok(Role::OrgAdmin),
        "guest" => Ok(Role::Viewer),
        role => role.parse(),
    }
}

/// `needed` has names with white space between them.
fn require_columns(table: &str, columns: &[Column], needed: &str) -> BackendResult<()> {
    for name in needed.split_whitespace() {
        if !columns.iter().any(|column| column.name == name) {
            let why = format!("core.{table} has no column {name}");
            return Err(BackendError::UnknownShape(why));
        }
    }
    Ok(())
}

/// No user could be inserted if the table required a value that Doorward does not give.
fn refuse_unknown_required_columns(users: &[Column]) -> BackendResult<()> {
    let known: Vec<&str> = USER_COLUMNS
        .split_whitespace()
        .chain(OPTIONAL_USER_COLUMNS.split(' '))
        .collect();
    for column in users {
        if column.is_required && !known.contains(&column.name.as_str()) {
            let why = format!("core.users needs a value for {}", column.name);
            return Err(BackendError::UnknownShape(why));
        }
    }
    Ok(())
}

/// FreeSDN keeps facts of its own among the settings, which an organization's admin may not change.
fn merged_settings(stored: &Value, organization: &Organization) -> Value {
    let mut settings = stored["settings"].as_object().cloned().unwrap_or_default();
    for (name, value) in &organization.settings {
        if name != "tier" && !name.starts_with("setup_") {
            settings.insert(name.clone(), value.clone());
        }
    }
    settings.into()
}

fn differs_from(row: &BackendRow, fields: &Value) -> bool {
    let Some(fields) = fields.as_object() else {
        return false;
    };
    fields
        .iter()
        .any(|(name, value)| row.details[name] != *value)
}

fn changed_rights(UserChange { from, to, .. }: &UserChange<'_>) -> Value {
    let mut fields = json!({});
    if from.role != to.role {
        fields["role"] = json!(to.role);
    }
    // A row without an organization is deactivated, and may stay where it was.
    if from.organization != to.organization && to.organization.is_some() {
        fields["organization_id"] = json!(to.organization);
    }
    if from.active != to.active {
        fields["is_active"] = json!(to.active);
    }
    fields
}

fn changed_names(UserChange { from, to, .. }: &UserChange<'_>) -> Value {
    let mut fields = json!({});
    if from.username != to.username {
        fields["username"] = json!(to.username);
    }
    if from.email != to.email {
        fields["email"] = json!(email_of(to));
    }
    if from.full_name != to.full_name {
        fields["full_name"] = json!(to.full_name);
    }
    fields
}

/// Each row needs an address of its own. No mail can reach the domain of the made-up one.
fn email_of(user: &BackendUser) -> String {
    user.email
        .clone()
        .unwrap_or_else(|| format!("{}@doorward.invalid", user.account))
}

fn token_version(row: &BackendRow) -> i64 {
    row.details["token_version"].as_i64().unwrap_or(0)
}

fn user_row(row: &Value) -> BackendResult<BackendRow> {
    let id = row["id"]
        .as_str()
        .ok_or_else(|| BackendError::UnknownShape("a user's id is no UUID".into()))?;
    let kept = ["role", "organization_id", "is_active", "token_version"];
    Ok(BackendRow {
        id: id.to_owned(),
        name: row["username"].as_str().unwrap_or_default().to_owned(),
        role: row["role"].as_str().and_then(|name| role_named(name).ok()),
        active: row["is_active"] == true && row["deleted_at"].is_null(),
        details: kept
            .into_iter()
            .map(|field| (field, row[field].clone()))
            .collect(),
    })
}
