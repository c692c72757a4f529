//! Reads Dotnify's one account, from Redis or from a file that holds its record.

use std::path::Path;

use serde_json::Value;

use super::backend::{ADMIN_KEY, Sessions};
use crate::config::read_text;
use crate::dialects::import::{
    Result, TIMEOUT, add, parse, refuse_unknown_factor, text, without_comments,
};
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
    let location = "line 1".to_owned();
    add(&mut import, location, |location| {
        read_admin(location, &record)
    });
    Ok(import)
}

fn read_admin(location: String, record: &Value) -> Result<ImportedAccount> {
    refuse_unknown_factor(record, &[])?;
    let username = text(record, "username")?;
    let hash = text(record, "passwordHash")?;
    let mut admin = ImportedAccount::new(location, username, Some(hash));
    admin.account.role = Role::SuperAdmin;
    admin.row_id = Some(ADMIN_KEY.into());
    Ok(admin)
}

async fn fetch_record(url: &str) -> Result<String> {
    let answer = tokio::time::timeout(TIMEOUT, get_admin_key(url))
        .await
        .map_err(|_| "it did not answer")?;
    let record = answer.map_err(|error| error.to_string())?;
    record.ok_or_else(|| "it has no key dotnify:admin".into())
}

async fn get_admin_key(url: &str) -> redis::RedisResult<Option<String>> {
    let client = redis::Client::open(url)?;
    let mut connection = client.get_multiplexed_async_connection().await?;
    redis::cmd("GET")
        .arg(ADMIN_KEY)
        .query_async(&mut connection)
        .await
}
