//! Ticks. Each row's subject is `everyone`, `account:ID` or `group:ORGANIZATION:NAME`.

use uuid::Uuid;

use crate::model::{Account, Tick, TickLevel, TickSubject, Ticks};
use crate::store::sql::{Row, values};
use crate::store::{Conn, Error, Result, Tx};

const EVERYONE: &str = "everyone";

impl Conn {
    /// The tick that decides for the account at each app.
    pub async fn ticks_of(&mut self, account: &Account) -> Result<Ticks> {
        let ticks = self.ticks_concerning(account).await?;
        Ok(Ticks::resolve(ticks))
    }

    /// The account's own ticks, its groups' and everyone's.
    pub async fn ticks_concerning(&mut self, account: &Account) -> Result<Vec<Tick>> {
        let mut subjects = vec![EVERYONE.to_owned(), account_key(account.id)];
        if let Some(organization) = account.organization {
            let groups = account.groups.iter();
            subjects.extend(groups.map(|name| group_key(organization, name)));
        }
        let sql = "SELECT * FROM ticks WHERE subject";
        self.all_among(sql, values![], &subjects, tick).await
    }

    /// Leaves out the groups of other organizations, in which the app may once have been.
    pub async fn ticks_at(&mut self, app: &str, organization: Uuid) -> Result<Vec<Tick>> {
        let sql = "SELECT * FROM ticks
                   WHERE app = $1 AND (subject NOT LIKE 'group:%' OR subject LIKE $2)";
        let own_groups = group_key(organization, "%");
        self.all(sql, values![app, own_groups], tick).await
    }

    /// The names of the apps that have a tick, in order.
    pub async fn ticked_apps(&mut self) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT app FROM ticks ORDER BY app";
        self.all(sql, values![], |row| row.get::<String>("app"))
            .await
    }

    /// Of every organization.
    pub async fn all_ticks_at(&mut self, app: &str) -> Result<Vec<Tick>> {
        let sql = "SELECT * FROM ticks WHERE app = $1 ORDER BY subject";
        self.all(sql, values![app], tick).await
    }

    pub async fn ticks_of_group(&mut self, organization: Uuid, name: &str) -> Result<Vec<Tick>> {
        let sql = "SELECT * FROM ticks WHERE subject = $1 ORDER BY app";
        self.all(sql, values![group_key(organization, name)], tick)
            .await
    }

    /// The names of the organization's groups that have a tick at some app.
    pub async fn ticked_groups(&mut self, organization: Uuid) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT subject FROM ticks WHERE subject LIKE $1";
        let own_groups = group_key(organization, "%");
        let keys = self
            .all(sql, values![own_groups], |row| row.get::<String>("subject"))
            .await?;
        let names = keys.iter().filter_map(|key| group_name(key));
        Ok(names.map(str::to_owned).collect())
    }
}

impl Tx<'_> {
    /// `None` removes the tick. `organization` is the app's.
    pub async fn save_tick(
        &mut self,
        app: &str,
        organization: Uuid,
        subject: &TickSubject,
        level: Option<TickLevel>,
    ) -> Result<()> {
        let key = match subject {
            TickSubject::Everyone => EVERYONE.to_owned(),
            TickSubject::Group(name) => group_key(organization, name),
            TickSubject::Account(id) => account_key(*id),
        };
        let account = match subject {
            TickSubject::Account(id) => Some(*id),
            TickSubject::Everyone | TickSubject::Group(_) => None,
        };
        self.changed(account);
        let Some(level) = level else {
            let sql = "DELETE FROM ticks WHERE app = $1 AND subject = $2";
            self.execute(sql, values![app, key]).await?;
            return Ok(());
        };
        let sql = "INSERT INTO ticks (app, subject, account_id, level) VALUES ($1, $2, $3, $4)
                   ON CONFLICT (app, subject) DO UPDATE SET level = $4";
        self.execute(sql, values![app, key, account, level.as_str()])
            .await?;
        Ok(())
    }

    pub async fn delete_ticks_at(&mut self, app: &str) -> Result<()> {
        self.changed(None);
        let sql = "DELETE FROM ticks WHERE app = $1";
        self.execute(sql, values![app]).await?;
        Ok(())
    }
}

fn account_key(id: Uuid) -> String {
    format!("account:{id}")
}

fn group_key(organization: Uuid, name: &str) -> String {
    format!("group:{organization}:{name}")
}

fn group_name(key: &str) -> Option<&str> {
    let (_, name) = key.strip_prefix("group:")?.split_once(':')?;
    Some(name)
}

fn tick(row: &Row) -> Result<Tick> {
    let key: String = row.get("subject")?;
    let subject = if let Some(id) = row.optional("account_id")? {
        TickSubject::Account(id)
    } else if let Some(name) = group_name(&key) {
        TickSubject::Group(name.into())
    } else if key == EVERYONE {
        TickSubject::Everyone
    } else {
        return Err(Error::Unreadable("subject".into()));
    };
    Ok(Tick {
        app: row.get("app")?,
        subject,
        level: row.parse("level")?,
    })
}
