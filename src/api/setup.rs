//! Making the first administrator.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::guards::Anyone;
use super::wire::{
    self, Answer, BodyFormat, Email, Nothing, Password, Problem, Text, full_name, ok,
};
use crate::gate::Call;
use crate::identity::{FirstOrganization, NewAccount};
use crate::model::{Account, Organization, Secret};

pub(super) fn add_routes(api: &mut Catalogue) {
    api.add(
        "GET /setup/status",
        "Whether there is an administrator yet",
        &[],
        status,
    );
    api.add(
        "POST /setup/admin",
        "Make the first administrator; from elsewhere, send X-Setup-Token",
        &[403, 409],
        set_up,
    );
}

#[derive(Serialize, JsonSchema)]
struct SetupStatus {
    is_complete: bool,
    current_step: &'static str,
    steps_completed: &'static [&'static str],
    message: Option<&'static str>,
}

async fn status(call: Call, _: Anyone, _: Nothing) -> Answer<SetupStatus> {
    if call.identity().setup.is_done().await? {
        ok(SetupStatus {
            is_complete: true,
            current_step: "complete",
            steps_completed: &["admin", "organization"],
            message: None,
        })
    } else {
        ok(SetupStatus {
            is_complete: false,
            current_step: "admin",
            steps_completed: &[],
            message: Some("Create the first administrator."),
        })
    }
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct FirstAdmin {
    email: Email,
    username: Text<3, 50>,
    password: Password,
    first_name: Option<Text<0, 100>>,
    last_name: Option<Text<0, 100>>,
    organization_name: Option<Text<0, 255>>,
    organization_slug: Option<Text<0, 100>>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct SetupResult {
    success: bool,
    user_id: Uuid,
    email: Option<String>,
    username: String,
    organization_id: Uuid,
    organization_slug: String,
    pub default_site_id: Option<Uuid>,
    error: Option<String>,
}

async fn set_up(call: Call, _: Anyone, body: FirstAdmin) -> Answer<SetupResult> {
    let proof = call.setup_proof(None);
    let setup = &call.identity().setup;
    let (admin, organization) = setup
        .set_up(&proof, body.account(), &call.source(), body.organization())
        .await?;
    ok(SetupResult::new(admin.account(), organization))
}

impl FirstAdmin {
    pub fn read(call: &Call) -> Result<Self, Problem> {
        wire::input(call, BodyFormat::Json)
    }

    pub fn account(&self) -> NewAccount {
        let password = Secret::from(self.password.0.as_str());
        NewAccount {
            email: Some(self.email.0.clone()),
            full_name: full_name(self.first_name.as_deref(), self.last_name.as_deref()),
            ..NewAccount::new(&*self.username, Some(password))
        }
    }

    pub fn organization(&self) -> FirstOrganization<'_> {
        let name = self.organization_name.as_deref();
        let slug = self.organization_slug.as_deref();
        let slug = slug.filter(|slug| !slug.is_empty());
        FirstOrganization { name, slug }
    }
}

impl SetupResult {
    pub fn new(admin: &Account, organization: Organization) -> Self {
        Self {
            success: true,
            user_id: admin.id,
            email: admin.email.clone(),
            username: admin.username.clone(),
            organization_id: organization.id,
            organization_slug: organization.slug,
            default_site_id: None,
            error: None,
        }
    }
}
