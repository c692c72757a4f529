//! Sends mail by SMTP, from a bounded queue, off the request path.

use std::time::Duration;

use lettre::Address;
use lettre::address::Envelope;
use mail_builder::MessageBuilder;
use tokio::sync::{Mutex, mpsc};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::smtp::SmtpServer;
use crate::config;
use crate::model::{Secret, Timestamp};

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(crate) struct Mailer {
    server: SmtpServer,
    from: Address,
    queue: mpsc::Sender<Letter>,
    waiting: Mutex<mpsc::Receiver<Letter>>,
}

pub(crate) struct Letter {
    pub to: String,
    pub subject: &'static str,
    pub text: Secret,
    pub date: Timestamp,
}

impl Mailer {
    pub fn new(config: &config::Mail) -> Result<Self, Failure> {
        let (queue, waiting) = mpsc::channel(256);
        Ok(Self {
            server: SmtpServer::new(config)?,
            from: config.from.parse()?,
            queue,
            waiting: Mutex::new(waiting),
        })
    }

    pub fn send(&self, letter: Letter) {
        if self.queue.try_send(letter).is_err() {
            tracing::error!("a mail was dropped, because too many are waiting");
        }
    }

    /// Runs until it is dropped.
    pub async fn deliver_all(&self) {
        let mut waiting = self.waiting.lock().await;
        while let Some(letter) = waiting.recv().await {
            self.deliver_with_retries(&letter).await;
        }
    }

    /// Tries once, past the queue, and says what went wrong.
    pub async fn send_now(&self, letter: &Letter) -> Result<(), String> {
        match timeout(Duration::from_secs(20), self.deliver(letter)).await {
            Ok(delivered) => delivered.map_err(|error| error.to_string()),
            Err(_) => Err("the server took over 20 seconds; check the host and port, \
                and write smtps:// for a port that starts with TLS, such as 465"
                .into()),
        }
    }

    /// Connects and signs in, and sends nothing.
    pub async fn test_connection(&self) -> Result<(), String> {
        let connected = timeout(Duration::from_secs(10), self.server.connect()).await;
        let connected = connected.map_err(
            |_| "the server took over 10 seconds; write smtps:// for a port that starts with TLS",
        )?;
        let mut connection = connected.map_err(|error| error.to_string())?;
        let _ = timeout(Duration::from_secs(1), connection.abort()).await;
        Ok(())
    }

    async fn deliver_with_retries(&self, letter: &Letter) {
        for pause in [0, 2, 10] {
            sleep(Duration::from_secs(pause)).await;
            let Err(why) = self.send_now(letter).await else {
                return;
            };
            // Quoted, since it may repeat what the server said.
            tracing::error!(to = letter.to, "cannot send mail: {why:?}");
        }
    }

    async fn deliver(&self, letter: &Letter) -> Result<(), Failure> {
        let envelope = Envelope::new(Some(self.from.clone()), vec![letter.to.parse()?])?;
        let message = MessageBuilder::new()
            .from(("Doorward", self.from.as_ref() as &str))
            .to(letter.to.as_str())
            .subject(letter.subject)
            .date(letter.date.seconds())
            .message_id(format!("{}@{}", Uuid::new_v4(), self.from.domain()))
            .text_body(letter.text.expose())
            .write_to_vec()?;
        let mut connection = self.server.connect().await?;
        let sent = connection.send(&envelope, &message).await;
        sent.map_err(|error| format!("the server did not take the mail: {error}"))?;
        // The mail is accepted, however the goodbye goes.
        let _ = timeout(Duration::from_secs(1), connection.abort()).await;
        Ok(())
    }
}
