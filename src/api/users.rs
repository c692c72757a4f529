//! Other people's accounts.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::account::confirm;
use super::catalogue::Catalogue;
use super::guards::{Access, Administrator, ApiSession, UserWriter};
use super::wire::{
    Answer, Email, Message, Nothing, Number, Page, PageQuery, Password, Text, clearable, id,
    nullable, ok, page, say, text,
};
use crate::gate::Call;
use crate::identity::{AccountFilter, Changes, NewAccount, Profile};
use crate::model::{Account, FIRST_ORGANIZATION, Role, Timestamp};

pub(super) fn list(api: &mut Catalogue) {
    api.add("GET /users/", "List accounts, newest first", &[], all);
    api.add("POST /users/", "Make an account", &[404, 409], create);
    api.add("GET /users/{id}", "One account", &[], one);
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

#[derive(Serialize, JsonSchema)]
pub(super) struct User {
    id: Uuid,
    email: Option<String>,
    username: String,
    full_name: Option<String>,
    role: Role,
    organization_id: Option<Uuid>,
    language: String,
    groups: Vec<String>,
    confined_to: Option<String>,
    is_active: bool,
    is_verified: bool,
    mfa_enabled: bool,
    /// This and the next two are filled in for the caller's own account only.
    is_superuser: bool,
    is_org_admin: bool,
    permissions: &'static [String],
    last_login: Option<Timestamp>,
    created_at: Timestamp,
    updated_at: Timestamp,
}

impl User {
    pub fn new(it: Account) -> Self {
        Self {
            mfa_enabled: it.has_second_factor(),
            id: it.id,
            email: it.email,
            username: it.username,
            full_name: it.full_name,
            role: it.role,
            organization_id: it.organization,
            language: it.language,
            groups: it.groups,
            confined_to: it.confined_to,
            is_active: !it.disabled,
            is_verified: it.email_verified,
            is_superuser: false,
            is_org_admin: false,
            permissions: &[],
            last_login: it.last_sign_in,
            created_at: it.created_at,
            updated_at: it.updated_at,
        }
    }

    pub fn with_rights(account: Account) -> Self {
        let role = account.role;
        Self {
            is_superuser: role == Role::SuperAdmin,
            is_org_admin: role >= Role::OrgAdmin,
            permissions: role.permissions(),
            ..Self::new(account)
        }
    }
}

#[derive(Deserialize, JsonSchema)]
struct Search {
    page: Option<Number<1, 1_000_000>>,
    per_page: Option<Number<1, 200>>,
    /// A part of the username, email or full name.
    search: Option<Text<0, 254>>,
    organization_id: Option<Uuid>,
}

async fn all(call: Call, Administrator(admin): Administrator, query: Search) -> Answer<Page<User>> {
    let paging = PageQuery {
        page: query.page,
        per_page: query.per_page,
    }
    .paging();
    let filter = AccountFilter {
        search: text(query.search),
        organization: query.organization_id,
    };
    page(
        call.identity()
            .accounts
            .list(&admin, filter, paging)
            .await?,
        User::new,
    )
}

async fn one(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<User> {
    ok(User::new(
        call.identity().accounts.get(&admin, id(&call)?).await?,
    ))
}

#[derive(Deserialize, JsonSchema)]
struct Wanted {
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
}

async fn create(call: Call, UserWriter(admin): UserWriter, body: Wanted) -> Answer<User, 201> {
    let new = NewAccount {
        username: body.username.0,
        email: Some(body.email.0),
        full_name: text(body.full_name),
        password: Some(body.password.secret()),
        role: body.role.unwrap_or(Role::Viewer),
        organization: body
            .organization_id
            .unwrap_or(admin.is_super().then_some(FIRST_ORGANIZATION)),
        groups: body.groups.map(names).unwrap_or_default(),
        confined_to: text(body.confined_to),
    };
    ok(User::new(call.identity().accounts.add(&admin, new).await?))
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
    /// Needed to change or verify the caller's own email.
    current_password: Option<Password>,
}

async fn change(call: Call, UserWriter(admin): UserWriter, body: UserChanges) -> Answer<User> {
    let id = id(&call)?;
    let is_own_session = admin
        .caller()
        .is_some_and(|caller| caller.account.id == id && caller.session().is_some());
    let mut confirmed = None;
    if let Some(password) = body.current_password.filter(|_| is_own_session) {
        let ApiSession(me) = ApiSession::admit(&call).await?;
        confirmed = Some(confirm(&call, me, password).await?);
    }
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
        confirmed,
    };
    ok(User::new(
        call.identity().accounts.change(&admin, id, changes).await?,
    ))
}

async fn delete(call: Call, UserWriter(admin): UserWriter, _: Nothing) -> Answer<(), 204> {
    ok(call.identity().accounts.delete(&admin, id(&call)?).await?)
}

async fn unlock(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<Message> {
    call.identity().accounts.unlock(&admin, id(&call)?).await?;
    say("The account is unlocked.")
}

async fn reset_second_factor(
    call: Call,
    Administrator(admin): Administrator,
    _: Nothing,
) -> Answer<Message> {
    call.identity()
        .accounts
        .reset_second_factor(&admin, id(&call)?)
        .await?;
    say("Its second factors are removed, and its sessions have ended.")
}

async fn end_sessions(
    call: Call,
    Administrator(admin): Administrator,
    _: Nothing,
) -> Answer<Message> {
    call.identity()
        .accounts
        .end_sessions_of(&admin, id(&call)?)
        .await?;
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
    ok(ResetLink {
        reset_url: call.absolute(
            call.identity()
                .reset_links
                .make(&admin, id(&call)?)
                .await?
                .expose(),
        ),
    })
}

fn names(given: Vec<Text<1, 255>>) -> Vec<String> {
    given.into_iter().map(|name| name.0).collect()
}
