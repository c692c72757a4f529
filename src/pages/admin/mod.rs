//! The pages of administrators.

mod apps;
mod audit;
mod organizations;
mod providers;
mod users;

use std::ops::Deref;

use super::confirm::Question;
use super::notice::Failure;
use super::shell::Person;
use crate::gate::{Call, Routes};
use crate::identity::{Admin, Error};
use crate::model::{Paging, Role};
use crate::web::routes::Guard;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/admin", users::list)
        .get("/admin/users/new", users::show_invitation)
        .post("/admin/users/new", users::invite)
        .get("/admin/users/{id}", users::show)
        .post("/admin/users/{id}", users::act)
        .get("/admin/organizations", organizations::list)
        .post("/admin/organizations", organizations::create)
        .get("/admin/organizations/{id}", organizations::show)
        .post("/admin/organizations/{id}", organizations::act)
        .get("/admin/providers", providers::list)
        .get("/admin/providers/{id}", providers::show)
        .post("/admin/providers/{id}", providers::act)
        .get("/admin/apps", apps::show)
        .get("/admin/audit", audit::show)
        .get("/admin/audit.csv", audit::export)
}

/// An administrator who is looking.
struct Reader {
    person: Person,
    admin: Admin,
}

/// An administrator who has sent a form. The means to change anything come only with the confirmation.
struct Writer(Reader);

impl Guard<Call> for Reader {
    type Refusal = Failure;

    async fn admit(call: Call) -> Result<Self, Failure> {
        let person = Person::admit(call).await?;
        Ok(Self {
            admin: Admin::new(person.me.clone(), None)?,
            person,
        })
    }
}

impl Guard<Call> for Writer {
    type Refusal = Failure;

    async fn admit(call: Call) -> Result<Self, Failure> {
        Reader::admit(call).await.map(Self)
    }
}

impl Deref for Reader {
    type Target = Person;

    fn deref(&self) -> &Person {
        &self.person
    }
}

impl Writer {
    async fn confirmed(&self, question: Question<'_>) -> Result<Admin, Failure> {
        Ok(Admin::new(self.0.confirm(question).await?, None)?)
    }
}

/// The values and labels of a `<select>`.
type Choices = Vec<(String, String)>;

impl Reader {
    fn id(&self) -> Result<uuid::Uuid, Error> {
        self.call
            .parameter
            .parse()
            .map_err(|_| Error::NotFound("page"))
    }

    /// Those that they may assign, and `held`.
    fn roles(&self, held: Role) -> Choices {
        let offered = Role::ALL
            .iter()
            .filter(|role| **role == held || self.admin.outranks(**role));
        offered
            .map(|role| (role.to_string(), super::shell::in_words(role)))
            .collect()
    }

    async fn organization_choices(&self) -> Result<Choices, Error> {
        let all = self
            .call
            .identity()
            .organizations
            .list(
                &self.me,
                Paging {
                    page: 1,
                    size: 1000,
                },
            )
            .await?;
        Ok(all
            .items
            .into_iter()
            .map(|(it, _)| (it.id.to_string(), it.name))
            .collect())
    }
}
