//! `doorward group`: manages groups and their members.

use clap::{Args, Subcommand};
use serde::Serialize;
use uuid::Uuid;

use crate::cli::console::{Format, Outcome, print_json, print_table, say};
use crate::cli::store::open_existing;
use crate::config::Config;
use crate::identity::{Admin, Identity};

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// Create a group
    Add(Named),
    /// List the groups
    List {
        #[command(flatten)]
        organization: Organization,
        #[command(flatten)]
        format: Format,
    },
    /// List a group's members
    Members {
        #[command(flatten)]
        group: Named,
        #[command(flatten)]
        format: Format,
    },
    /// Put an account into a group of its organization
    AddMember { group: String, user: String },
    /// Take an account out of a group
    RemoveMember { group: String, user: String },
    /// Give a group another name
    Rename {
        #[command(flatten)]
        group: Named,
        new_name: String,
    },
    /// Delete a group; its members' accounts stay
    Remove(Named),
}

#[derive(Args)]
pub(in crate::cli) struct Named {
    name: String,
    #[command(flatten)]
    organization: Organization,
}

#[derive(Args)]
pub(in crate::cli) struct Organization {
    /// The organization [default: the first]
    #[arg(long, value_name = "SLUG")]
    organization: Option<String>,
}

impl Organization {
    pub(super) async fn id(&self, identity: &Identity) -> Outcome<Uuid> {
        let slug = self.organization.as_deref();
        Ok(identity.organizations.id_of(slug).await?)
    }
}

#[derive(Serialize)]
struct ListedGroup {
    name: String,
    members: i64,
    from_provider: bool,
}

#[derive(Serialize)]
struct ListedMember {
    id: Uuid,
    username: String,
    from_provider: bool,
}

pub(in crate::cli) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let outcome = match command {
        Command::Add(group) => add(&identity, &group).await,
        Command::List {
            organization,
            format,
        } => list(&identity, &organization, format).await,
        Command::Members { group, format } => members(&identity, &group, format).await,
        Command::AddMember { group, user } => add_member(&identity, &group, &user).await,
        Command::RemoveMember { group, user } => remove_member(&identity, &group, &user).await,
        Command::Rename { group, new_name } => rename(&identity, &group, &new_name).await,
        Command::Remove(group) => remove(&identity, &group).await,
    };
    identity.close().await;
    outcome
}

async fn add(identity: &Identity, group: &Named) -> Outcome {
    let organization = group.organization.id(identity).await?;
    identity
        .groups
        .create(&Admin::operator(), organization, &group.name)
        .await?;
    say(format!("Created the group {}.", group.name));
    Ok(())
}

async fn list(identity: &Identity, organization: &Organization, format: Format) -> Outcome {
    let operator = Admin::operator();
    let organization = organization.id(identity).await?;
    let mut listed = Vec::new();
    for group in identity.groups.list(&operator, organization).await? {
        listed.push(ListedGroup {
            name: group.name,
            members: group.members,
            from_provider: group.from_provider,
        });
    }
    if format.json {
        return print_json(&listed);
    }
    let mut rows = vec![["NAME", "MEMBERS", "SOURCE"].map(String::from)];
    for group in listed {
        let source = source(group.from_provider);
        rows.push([group.name, group.members.to_string(), source]);
    }
    print_table(&rows);
    Ok(())
}

async fn members(identity: &Identity, group: &Named, format: Format) -> Outcome {
    let organization = group.organization.id(identity).await?;
    let members = identity
        .groups
        .members(&Admin::operator(), organization, &group.name)
        .await?;
    let mut listed = Vec::new();
    for member in members {
        listed.push(ListedMember {
            id: member.account.id,
            username: member.account.username,
            from_provider: member.from_provider,
        });
    }
    if format.json {
        return print_json(&listed);
    }
    let mut rows = vec![["USERNAME", "SOURCE"].map(String::from)];
    for member in listed {
        rows.push([member.username, source(member.from_provider)]);
    }
    print_table(&rows);
    Ok(())
}

fn source(from_provider: bool) -> String {
    if from_provider { "provider" } else { "local" }.into()
}

async fn add_member(identity: &Identity, group: &str, user: &str) -> Outcome {
    let account = identity.accounts.named(user).await?;
    identity
        .groups
        .add_member(&Admin::operator(), group, account.id)
        .await?;
    say(format!("Added {user} to {group}."));
    Ok(())
}

async fn remove_member(identity: &Identity, group: &str, user: &str) -> Outcome {
    let account = identity.accounts.named(user).await?;
    identity
        .groups
        .remove_member(&Admin::operator(), group, account.id)
        .await?;
    say(format!("Removed {user} from {group}."));
    Ok(())
}

async fn rename(identity: &Identity, group: &Named, new_name: &str) -> Outcome {
    let organization = group.organization.id(identity).await?;
    identity
        .groups
        .rename(&Admin::operator(), organization, &group.name, new_name)
        .await?;
    say(format!("Renamed {} to {new_name}.", group.name));
    Ok(())
}

async fn remove(identity: &Identity, group: &Named) -> Outcome {
    let organization = group.organization.id(identity).await?;
    identity
        .groups
        .delete(&Admin::operator(), organization, &group.name)
        .await?;
    say(format!("Removed the group {}.", group.name));
    Ok(())
}
