//! Random sequences of events at all five dialects. After each, every credential must do what a small model says.

use super::dialects::{DIALECTS, enter, five, is_in};
use super::prelude::*;

on_both_engines!(the_server_agrees_with_the_model);

struct Person {
    name: String,
    password: String,
    disabled: bool,
    role: Role,
}

struct Held {
    owner: usize,
    /// `None` for a key, which is FreeSDN's.
    dialect: Option<&'static str>,
    client: Client,
    pair: Value,
    revoked: bool,
}

fn revoke(held: &mut [Held], owner: usize, keys_too: bool) {
    held.iter_mut()
        .filter(|it| it.owner == owner && (keys_too || it.dialect.is_some()))
        .for_each(|it| it.revoked = true);
}

async fn the_server_agrees_with_the_model(engine: Engine) {
    let mut allowed = 0;
    for seed in 0..4 {
        allowed += run(five(engine).await, seed).await;
    }
    assert!(allowed > 500);
}

async fn run(rig: Rig, seed: u64) -> usize {
    let (mut rng, mut held, mut people, mut allowed) =
        (fastrand::Rng::with_seed(seed), Vec::<Held>::new(), Vec::new(), 0);
    for name in ["ann", "bob"] {
        rig.add(name, Role::Viewer).await;
        people.push(Person { name: name.into(), password: PASSWORD.into(), disabled: false, role: Role::Viewer });
    }
    for step in 0..80 {
        let (picked, event) = (rng.usize(..held.len().max(1)), if held.is_empty() { 0 } else { rng.u8(..20) });
        let owner = if event < 8 { rng.usize(..people.len()) } else { held[picked].owner };
        let (person, story) = (&mut people[owner], format!("seed {seed}, step {step}, event {event}"));
        let is_live = held.get(picked).is_some_and(|it| !it.revoked && !person.disabled);
        let may_manage = is_live && held[picked].dialect == Some("freesdn");
        match event {
            ..8 => {
                let dialect = rng.choice(DIALECTS).unwrap();
                let (client, pair) = enter(&rig, dialect, &person.name, &person.password, "").await;
                held.push(Held { owner, dialect: Some(dialect), client, pair, revoked: person.disabled });
            }
            8..11 if held[picked].pair["refresh_token"].is_string() => {
                let it = &mut held[picked];
                let route = if it.dialect == Some("dumb") { "POST /auth/refresh" } else { "POST /api/v1/auth/refresh" };
                let reply = rig.client_of(it.dialect.unwrap()).send(route, it.pair.clone()).await;
                assert_eq!(reply.status == 200, is_live, "{story}");
                if is_live {
                    (it.client, it.pair) = (it.client.bearer(&reply.json()["access_token"]), reply.json());
                }
            }
            8..14 => {
                let (dialect, pair) = enter(&rig, "freesdn", &person.name, &person.password, "").await;
                if pair["access_token"].is_string() {
                    held.push(Held {
                        owner,
                        dialect: None,
                        client: rig.key(&dialect, &[]).await,
                        pair: Value::Null,
                        revoked: false,
                    });
                    held.push(Held { owner, dialect: Some("freesdn"), client: dialect, pair, revoked: false });
                }
            }
            14 => {
                let it = &mut held[picked];
                let stolen = rig.client_of(it.dialect.unwrap_or("freesdn")).with("cookie", &it.client.cookie_line("/"));
                let ends = is_live && it.dialect.is_some();
                assert_eq!(it.client.status("POST /auth/logout").await == 200, ends, "{story}");
                assert!(!is_in(&stolen).await, "{story}");
                it.revoked |= ends;
            }
            15 | 16 => {
                let new = format!("{PASSWORD}{step}");
                let route = if event == 15 { "POST /auth/password" } else { "POST /auth/logout-all" };
                let reply = held[picked]
                    .client
                    .call(route, json!({ "current_password": person.password, "new_password": new }))
                    .await;
                assert_eq!(reply.status == 200, may_manage, "{story}");
                if may_manage {
                    revoke(&mut held, owner, true);
                    person.password = if event == 15 { new } else { person.password.clone() };
                }
            }
            17 => {
                person.role = if person.role == Role::Viewer { Role::Operator } else { Role::Viewer };
                rig.change(&person.name, Changes { role: Some(person.role), ..Changes::default() }).await;
                revoke(&mut held, owner, false);
            }
            _ if event == 18 || person.disabled => {
                person.disabled ^= true;
                rig.set_disabled(&person.name, person.disabled).await;
                revoke(&mut held, owner, false);
            }
            _ => {}
        }
        for it in &held {
            let reply = it.client.get("/api/v1/anything").await;
            let seen = (reply.status == 200)
                .then(|| ["remote-user", "remote-role"].map(|name| reply.json()["headers"][name].clone()));
            let person = &people[it.owner];
            assert_eq!(
                seen,
                (!it.revoked && !person.disabled).then(|| [json!(person.name), json!(person.role)]),
                "{story}, {:?}",
                it.dialect
            );
            allowed += usize::from(seen.is_some());
        }
        if held.len() > 12 {
            held.swap_remove(held.iter().position(|it| it.revoked).unwrap_or(0));
        }
    }
    allowed
}
