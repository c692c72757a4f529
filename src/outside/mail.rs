//! Sends mail by SMTP, from a bounded queue, off the request path.

use std::time::Duration;

use lettre::address::Envelope;
use lettre::transport::smtp::client::{Certificate, CertificateStore, Tls, TlsParameters};
use lettre::{Address, AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use mail_builder::MessageBuilder;
use tokio::sync::{Mutex, mpsc};

use crate::config;
use crate::model::{Secret, Timestamp};

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(crate) struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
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
        let mut transport =
            AsyncSmtpTransport::<Tokio1Executor>::from_url(config.smtp_url.expose())?;
        if let Some(pem) = &config.ca {
            let url = url::Url::parse(config.smtp_url.expose())?;
            let tls = TlsParameters::builder(super::dial::host(&url).into())
                .certificate_store(CertificateStore::None)
                .add_root_certificate(Certificate::from_pem(pem.as_bytes())?)
                .build()?;
            transport = transport.tls(if url.scheme() == "smtps" {
                Tls::Wrapper(tls)
            } else {
                Tls::Required(tls)
            });
        }
        let (queue, waiting) = mpsc::channel(256);
        Ok(Self {
            transport: transport.build(),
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
            for pause in [0, 2, 10] {
                tokio::time::sleep(Duration::from_secs(pause)).await;
                match tokio::time::timeout(Duration::from_secs(20), self.deliver(&letter)).await {
                    Ok(Ok(())) => break,
                    Ok(Err(error)) => {
                        tracing::error!(to = letter.to, "cannot send mail: {:?}", error.to_string())
                    }
                    Err(_) => tracing::error!(
                        to = letter.to,
                        "cannot send mail: the server took over 20 seconds"
                    ),
                }
            }
        }
    }

    async fn deliver(&self, letter: &Letter) -> Result<(), Failure> {
        let envelope = Envelope::new(Some(self.from.clone()), vec![letter.to.parse()?])?;
        let message = MessageBuilder::new()
            .from(("Doorward", self.from.as_ref() as &str))
            .to(letter.to.as_str())
            .subject(letter.subject)
            .date(letter.date.seconds())
            .message_id(format!("{}@{}", uuid::Uuid::new_v4(), self.from.domain()))
            .text_body(letter.text.expose())
            .write_to_vec()?;
        self.transport.send_raw(&envelope, &message).await?;
        Ok(())
    }
}
