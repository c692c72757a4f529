//! A person's own profile.

use askama::Template;

use crate::identity::{Error, Profile};
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::paths::PROFILE;
use crate::pages::shell::{Person, Shell, done, in_words};

#[derive(Template)]
#[template(path = "account/profile.html")]
struct ProfilePage<'a> {
    shell: &'a Shell,
}

pub(super) async fn show(person: Person) -> Page {
    page(&person, None)
}

pub(super) async fn save(person: Person) -> Page {
    let identity = person.call.identity();
    let profile = Profile {
        full_name: Some(field(&person.call, "full_name")),
        ..Default::default()
    };
    match identity.profile.update(&person.me, profile).await {
        Ok(_) => Ok(done(PROFILE, "saved")),
        Err(error) => page(&person, Some(error)),
    }
}

fn page(person: &Person, error: Option<Error>) -> Page {
    let full_name = person.me.account().full_name.clone().unwrap_or_default();
    let shell = &person
        .shell(error)
        .starting_with([("full_name", full_name)]);
    shell.show(&ProfilePage { shell })
}
