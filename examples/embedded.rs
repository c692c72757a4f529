//! An axum app with Doorward inside: `cargo run --example embedded`.

use std::net::SocketAddr;

use axum::Router;
use axum::routing::get;
use doorward::{Doorward, User};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let doorward = Doorward::builder().data_dir("doorward-data").open().await?;
    let app = Router::new()
        .route("/", get(hello))
        .layer(doorward.layer()) // guards the routes above it
        .route("/about", get("Anyone may read this."))
        .merge(doorward.routes());

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:8000".into());
    let listener = tokio::net::TcpListener::bind(&address).await?;
    println!(
        "Open http://{address}{}",
        doorward.setup_path().await?.unwrap_or_default()
    );
    axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?;
    Ok(())
}

async fn hello(user: User) -> String {
    format!("Hello, {}. You are a {}.", user.name, user.role)
}
