//! Administrators' routes for managing accounts.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::confirm::confirm;
use crate::api::guards::{Access, Administrator, ApiSession, UserWriter};
use crate::api::user_reply::User;
use crate::api::wire::{
    Answer, Email, Message, Nothing, Number, Page, PageQuery, Password, Text, clearable, nullable,
    ok, page, path_id, say, text,
};
use crate::gate::Call;
use crate::identity::{AccountFilter, Changes, NewAccount, Profile};
use crate::model::{FIRST_ORGANIZATION, Role, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add("GET /users/", "List accounts, newest first", &[], list);
    api.add("POST /users/", "Make an account", &[404, 409], create);
    api.add("GET /users/{id}", "One account", &[], get);
    api.add(
        "PATCH /users/{id}",
        "Change an account",
        &[400, 409, 423, 429],
        change,
    );
    api.add("DELETE /users/{id}", "Delete an account", &[400], delete);
    api.add(
        "POST /users/{id}/unlock",
        "Forget its failed sign-ins",
        &[],
        unlock,
    );
    api.add(
        "POST /users/{id}/reset-mfa",
        "Remove its second factors",
        &[],
        reset_second_factor,
    );
    api.add(
        "POST /users/{id}/reset-link",
        "Make a link that sets its password",
        &[],
        reset_link,
    );
    api.add(
        "POST /users/{id}/logout-all",
        "End its sessions, and revoke its keys",
        &[],
        end_sessions,
    );
}

#[derive(Deserialize, JsonSchema)]
struct Search {
    page: Option<Number<1, 1_000_000>>,
    per_page: Option<Number<1, 200>>,
    /// A part of the username, email or full name.
    search: Option<Text<0, 254>>,
    organization_id: Option<Uuid>,
}

async fn list(
    call: Call,
    Administrator(admin): Administrator,
    query: Search,
) -> Answer<Page<User>> {
    let paging = PageQuery {
        page: query.page,
        per_page: query.per_page,
    }
    .paging();
    let filter = AccountFilter {
        search: text(query.search),
        organization: query.organization_id,
    };
    let accounts = &call.identity().accounts;
    let found = accounts.list(&admin, filter, paging).await?;
    page(found, User::new)
}

async fn get(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<User> {
    let accounts = &call.identity().accounts;
    let account = accounts.get(&admin, path_id(&call)?).await?;
    ok(User::new(account))
}

#[derive(Deserialize, JsonSchema)]
struct CreateUser {
    email: Email,
    username: Text<3, 100>,
    password: Password,
    full_name: Option<Text<0, 255>>,
    role: Option<Role>,
    /// Left out by a `super_admin`, the first organization. An `org_admin` must name their own.
    #[serde(default, deserialize_with = "nullable")]
    organization_id: Option<Option<Uuid>>,
    groups: Option<Vec<Text<1, 255>>>,
    confined_to: Option<Text<1, 64>>,
    /// From this time on the account opens nothing.
    expires_at: Option<Timestamp>,
}

async fn create(call: Call, UserWriter(admin): UserWriter, body: CreateUser) -> Answer<User, 201> {
    let default_organization = admin.is_super().then_some(FIRST_ORGANIZATION);
    let new = NewAccount {
        username: body.username.0,
        email: Some(body.email.0),
        full_name: text(body.full_name),
        password: Some(body.password.secret()),
        role: body.role.unwrap_or(Role::Viewer),
        organization: body.organization_id.unwrap_or(default_organization),
        groups: body.groups.map(names).unwrap_or_default(),
        confined_to: text(body.confined_to),
        expires_at: body.expires_at,
    };
    let account = call.identity().accounts.add(&admin, new).await?;
    ok(User::new(account))
}

#[derive(Deserialize, JsonSchema)]
struct UserChanges {
    email: Option<Email>,
    username: Option<Text<3, 100>>,
    #[serde(default, deserialize_with = "nullable")]
    full_name: Option<Option<Text<0, 255>>>,
    role: Option<Role>,
    is_active: Option<bool>,
    language: Option<Text<2, 10>>,
    #[serde(default, deserialize_with = "nullable")]
    organization_id: Option<Option<Uuid>>,
    groups: Option<Vec<Text<1, 255>>>,
    #[serde(default, deserialize_with = "nullable")]
    confined_to: Option<Option<Text<1, 64>>>,
    /// From this time on the account opens nothing. `null` removes the end date.
    #[serde(default, deserialize_with = "nullable")]
    expires_at: Option<Option<Timestamp>>,
    /// Needed to change or verify the caller's own email.
    current_password: Option<Password>,
}

async fn change(call: Call, UserWriter(admin): UserWriter, body: UserChanges) -> Answer<User> {
    let id = path_id(&call)?;
    let is_own_session = admin
        .caller()
        .is_some_and(|caller| caller.account.id == id && caller.session().is_some());
    let confirmed = match body.current_password {
        Some(password) if is_own_session => {
            let ApiSession(me) = ApiSession::admit(&call).await?;
            let me = confirm(&call, me, password).await?;
            Some(me)
        }
        _ => None,
    };
    let changes = Changes {
        profile: Profile {
            username: text(body.username),
            full_name: clearable(body.full_name),
            language: text(body.language),
        },
        email: text(body.email),
        role: body.role,
        disabled: body.is_active.map(|active| !active),
        organization: body.organization_id,
        groups: body.groups.map(names),
        confined_to: clearable(body.confined_to),
        expires_at: body.expires_at,
        confirmed,
    };
    let account = call.identity().accounts.change(&admin, id, changes).await?;
    ok(User::new(account))
}

async fn delete(call: Call, UserWriter(admin): UserWriter, _: Nothing) -> Answer<(), 204> {
    let accounts = &call.identity().accounts;
    accounts.delete(&admin, path_id(&call)?).await?;
    ok(())
}

async fn unlock(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<Message> {
    let accounts = &call.identity().accounts;
    accounts.unlock(&admin, path_id(&call)?).await?;
    say("The account is unlocked.")
}

async fn reset_second_factor(
    call: Call,
    Administrator(admin): Administrator,
    _: Nothing,
) -> Answer<Message> {
    let accounts = &call.identity().accounts;
    accounts
        .reset_second_factor(&admin, path_id(&call)?)
        .await?;
    say("Its second factors are removed, and its sessions have ended.")
}

async fn end_sessions(
    call: Call,
    Administrator(admin): Administrator,
    _: Nothing,
) -> Answer<Message> {
    let accounts = &call.identity().accounts;
    accounts.end_sessions_of(&admin, path_id(&call)?).await?;
    say("Its sessions have ended, and its keys are revoked.")
}

#[derive(Serialize, JsonSchema)]
struct ResetLink {
    reset_url: String,
}

async fn reset_link(
    call: Call,
    Administrator(admin): Administrator,
    _: Nothing,
) -> Answer<ResetLink> {
    let reset_links = &call.identity().reset_links;
    let link = reset_links.make(&admin, path_id(&call)?).await?;
    ok(ResetLink {
        reset_url: call.absolute(link.expose()),
    })
}

fn names(given: Vec<Text<1, 255>>) -> Vec<String> {
    given.into_iter().map(|name| name.0).collect()
}
