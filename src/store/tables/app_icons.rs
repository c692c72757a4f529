//! The icons of apps, in base64. They are held by name, so that the file's apps can have one too.

use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::model::{Digest, Icon};
use crate::store::sql::values;
use crate::store::{Conn, Result, Tx};

impl Conn {
    pub async fn app_icon(&mut self, app: &str) -> Result<Option<Icon>> {
        let sql = "SELECT image FROM app_icons WHERE app = $1";
        let image: Option<String> = self
            .first(sql, values![app], |row| row.get("image"))
            .await?;
        let bytes = image.and_then(|image| BASE64_STANDARD.decode(image).ok());
        Ok(bytes.and_then(|bytes| Icon::new(bytes).ok()))
    }

    /// By the app's name.
    pub async fn app_icon_digests(&mut self) -> Result<HashMap<String, String>> {
        let sql = "SELECT app, digest FROM app_icons";
        let pairs: Vec<(String, String)> = self
            .all(sql, values![], |row| {
                Ok((row.get("app")?, row.get("digest")?))
            })
            .await?;
        Ok(pairs.into_iter().collect())
    }
}

impl Tx<'_> {
    pub async fn put_app_icon(&mut self, app: &str, icon: &Icon) -> Result<()> {
        let sql = "INSERT INTO app_icons (app, digest, image) VALUES ($1, $2, $3)
            ON CONFLICT (app) DO UPDATE SET digest = excluded.digest, image = excluded.image";
        let digest = Digest::of(icon.bytes());
        let image = BASE64_STANDARD.encode(icon.bytes());
        self.execute(sql, values![app, digest, image]).await?;
        Ok(())
    }

    pub async fn delete_app_icon(&mut self, app: &str) -> Result<()> {
        let sql = "DELETE FROM app_icons WHERE app = $1";
        self.execute(sql, values![app]).await?;
        Ok(())
    }
}
