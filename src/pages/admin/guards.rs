//! Who may use the admin pages. Each handler takes one of these.

use std::ops::Deref;

use uuid::Uuid;

use crate::gate::Call;
use crate::identity::{Admin, Error};
use crate::pages::confirm::{Proof, Question};
use crate::pages::notice::Failure;
use crate::pages::shell::{Person, Shell};
use crate::web::routes::Guard;

/// An administrator who is looking at a page.
pub(super) struct Reader {
    person: Person,
    pub admin: Admin,
    warns_of_certificates: bool,
}

/// An administrator who has sent a form. The `Admin` to make a change with comes from a
/// confirmation.
pub(super) struct Writer {
    pub reader: Reader,
}

impl Reader {
    pub fn shell(&self, error: Option<Error>) -> Shell {
        Shell {
            warns_of_certificates: self.warns_of_certificates,
            ..self.person.shell(error)
        }
    }

    /// The id in the path.
    pub fn id(&self) -> Result<Uuid, Error> {
        self.call
            .parameter
            .parse()
            .map_err(|_| Error::NotFound("page"))
    }
}

impl Writer {
    pub fn call(&self) -> &Call {
        &self.reader.call
    }

    pub async fn confirm_change(&self, action: &str) -> Result<Admin, Failure> {
        self.confirm(Question::change(action)).await
    }

    pub async fn confirm_loss(&self, action: &str, warning: String) -> Result<Admin, Failure> {
        let question = Question::loss(action, warning, Proof::UnlessAtPortal);
        self.confirm(question).await
    }

    async fn confirm(&self, question: Question<'_>) -> Result<Admin, Failure> {
        let me = self.reader.confirm(question).await?;
        Ok(Admin::new(me, None)?)
    }
}

impl Guard<Call> for Reader {
    type Refusal = Failure;

    async fn admit(call: Call) -> Result<Self, Failure> {
        let person = Person::admit(call).await?;
        let admin = Admin::new(person.me.clone(), None)?;
        let warns_of_certificates = admin.is_super() && has_certificate_trouble(&person.call).await;
        Ok(Self {
            person,
            admin,
            warns_of_certificates,
        })
    }
}

impl Guard<Call> for Writer {
    type Refusal = Failure;

    async fn admit(call: Call) -> Result<Self, Failure> {
        let reader = Reader::admit(call).await?;
        Ok(Self { reader })
    }
}

impl Deref for Reader {
    type Target = Person;

    fn deref(&self) -> &Person {
        &self.person
    }
}

/// No page fails for the sake of this warning.
async fn has_certificate_trouble(call: &Call) -> bool {
    let identity = call.identity();
    let names = identity.certificates.status().await.unwrap_or_default();
    let now = identity.now();
    names.iter().any(|name| name.needs_attention(now))
}
