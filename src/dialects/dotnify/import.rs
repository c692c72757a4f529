//! Reads Dotnify's one account, from Redis or from a file that holds its record.

use std::path::Path;

use serde_json::Value;

use super::backend::{ADMIN_KEY, Sessions};
use crate::config::read_text;
use crate::dialects::import::{PATIENCE, Result, add, parse, text, without_comments};
use crate::identity::backends::UserStore;
use crate::identity::{Import, ImportedAccount};
use crate::model::Role;

pub(in crate::dialects) async fn read(source: &str) -> Result<Import> {
    let is_url = source.starts_with("redis") && source.contains("://");
    if !is_url {
        return from_text(&read_text(Path::new(source))?);
    }
    let store = Sessions::at(source)?.name().clone();
    let record = fetch_record(source).await?;
    Ok(Import {
        store: Some(store),
        ..from_text(&record)?
    })
}

pub(in crate::dialects) fn from_text(file: &str) -> Result<Import> {
    let mut record: Value = parse(&without_comments(file))?;
    // `redis-cli` and Upstash's REST interface hand the record out as a quoted string.
    if let Some(quoted) = record.as_str().or(record["result"].as_str()) {
        record = parse(quoted)?;
    }
    let mut import = Import::default();
    add(&mut import, "line 1".into(), |place| {
        let mut admin = ImportedAccount::new(
            place,
            text(&record, "username")?,
            Some(text(&record, "passwordHash")?),
        );
        admin.account.role = Role::SuperAdmin;
        admin.row_id = Some(ADMIN_KEY.into());
        Ok(admin)
    });
    Ok(import)
}

async fn fetch_record(url: &str) -> Result<String> {
    let fetch = async {
        let mut conn = redis::Client::open(url)?
            .get_multiplexed_async_connection()
            .await?;
        redis::cmd("GET")
            .arg(ADMIN_KEY)
            .query_async::<Option<String>>(&mut conn)
            .await
    };
    let record = tokio::time::timeout(PATIENCE, fetch)
        .await
        .map_err(|_| "it did not answer")?;
    Ok(record
        .map_err(|error| error.to_string())?
        .ok_or("it has no key dotnify:admin")?)
}
