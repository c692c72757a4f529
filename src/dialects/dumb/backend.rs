//! DUMB's user store, and the token that its API takes. A user has no id there but the name.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use super::users_file::{UsersFile, locate, store_name};
use crate::identity::backends::{
    BackendError, BackendResult, BackendRow, CREDENTIAL_LIFE, CredentialRequest, StoreName,
    UserChange, UserStore,
};
use crate::model::{BackendLink, BackendUser, Secret, Timestamp, name_key};

pub(super) struct Users {
    path: PathBuf,
    name: StoreName,
}

impl Users {
    pub fn at(source: &str) -> Result<Self, String> {
        if source.contains("://") {
            return Err("expected the path of DUMB's users.json, not a URL".into());
        }
        let path = locate(Path::new(source))?;
        Ok(Self {
            name: store_name(&path),
            path,
        })
    }

    async fn find(&self, is_wanted: impl Fn(&str) -> bool) -> BackendResult<Option<BackendRow>> {
        let file = UsersFile::read(&self.path).await?;
        let user = file.users().iter().find(|user| is_wanted(&user.username));
        Ok(user.map(|user| row(&user.username, !user.disabled)))
    }
}

#[async_trait]
impl UserStore for Users {
    fn name(&self) -> &StoreName {
        &self.name
    }

    async fn check(&self) -> BackendResult<()> {
        let file = UsersFile::read(&self.path).await?;
        if file.is_auth_enabled() && file.is_oidc_only() {
            let why = "with \"mode\": \"oidc\" DUMB takes none of the users in users.json; \
                       set it to \"local\"";
            return Err(BackendError::UnknownShape(why.into()));
        }
        Ok(())
    }

    async fn linked_row(&self, link: &BackendLink) -> BackendResult<Option<BackendRow>> {
        self.find(|username| username == link.row_id).await
    }

    async fn row_named(&self, name: &str) -> BackendResult<Option<BackendRow>> {
        let key = name_key(name);
        self.find(|username| name_key(username) == key).await
    }

    async fn insert(&self, user: &BackendUser, _: Timestamp) -> BackendResult<BackendRow> {
        let user = user.clone();
        UsersFile::change(&self.path, move |file| {
            if has_name(file, &user.username) {
                return Err(BackendError::Refused(
                    "DUMB has just been given a user of your name. Try again.",
                ));
            }
            file.add(&user.username, !user.active);
            Ok(row(&user.username, user.active))
        })
        .await
    }

    async fn update(
        &self,
        current: &BackendRow,
        change: &UserChange<'_>,
    ) -> BackendResult<BackendRow> {
        let mut name = current.id.clone();
        let from = change.from.clone();
        let to = change.to.clone();
        UsersFile::change(&self.path, move |file| {
            let index = file.users().iter().position(|user| user.username == name);
            let index = index.ok_or(BackendError::Refused(
                "Your user has just been removed from DUMB. Try again.",
            ))?;
            let mut active = !file.users()[index].disabled;
            if to.active != from.active {
                active = to.active;
                file.entry(index)["disabled"] = json!(!active);
            }
            // Where the new name is taken the row keeps its old one, so that the account stays its
            // own user.
            if to.username != from.username && !has_name(file, &to.username) {
                name = to.username;
                file.entry(index)["username"] = json!(name);
            }
            Ok(row(&name, active))
        })
        .await
    }

    async fn credential(
        &self,
        row: &BackendRow,
        request: &CredentialRequest<'_>,
    ) -> BackendResult<Secret> {
        let secret = UsersFile::read(&self.path).await?.jwt_secret();
        let expires_at = request.now + CREDENTIAL_LIFE;
        let claims = json!({ "sub": row.name, "type": "access", "exp": expires_at.seconds() });
        let key = EncodingKey::from_secret(secret.expose().as_bytes());
        let token = key.and_then(|key| jsonwebtoken::encode(&Header::default(), &claims, &key));
        token
            .map(Secret::from)
            .map_err(|_| BackendError::UnknownShape("its jwt_secret cannot sign a token".into()))
    }
}

fn has_name(file: &UsersFile, name: &str) -> bool {
    let key = name_key(name);
    file.users()
        .iter()
        .any(|user| name_key(&user.username) == key)
}

fn row(name: &str, active: bool) -> BackendRow {
    BackendRow {
        id: name.to_owned(),
        name: name.to_owned(),
        role: None,
        active,
        details: Value::Null,
    }
}
