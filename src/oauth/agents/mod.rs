//! What agents and devices need besides the code flow: finding the way in, registering, a person's
//! consent, and the device grant.

mod consent;
mod device;
mod registration;
mod resource_metadata;

pub(super) use self::consent::{ask_consent, consent_answer};
pub(super) use self::device::device_token;
pub(super) use crate::identity::Answer;

use super::wire;
use crate::gate::Routes;
use crate::web::oauth_paths::{DEVICE_AUTHORIZATION, DEVICE_PAGE, REGISTER, RESOURCE_METADATA};

pub(super) fn routes() -> Routes {
    let for_clients = Routes::default()
        .get(RESOURCE_METADATA, resource_metadata::show)
        .post(REGISTER, registration::register)
        .post(DEVICE_AUTHORIZATION, device::authorize);
    wire::open_to_scripts(for_clients)
        .get(DEVICE_PAGE, device::page)
        .post(DEVICE_PAGE, device::page)
}
