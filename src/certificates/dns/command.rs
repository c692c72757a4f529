//! Changes a record through the operator's `dns_command`.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;
use tokio::time::{sleep, timeout};

use super::Change;

/// The end of the output is kept, since that is where a program says why it gave up.
const MOST_ERROR_BYTES: usize = 400;
const EXIT_POLL: Duration = Duration::from_millis(20);

pub(super) async fn run(
    program: &Path,
    change: Change,
    name: &str,
    value: &str,
    limit: Duration,
) -> Result<(), String> {
    let verb = match change {
        Change::Add => "add",
        Change::Remove => "remove",
    };
    let path = program.display();
    let mut running = Running::start(program, [verb, name, value])
        .map_err(|error| format!("`dns_command` ({path}) cannot be started: {error}."))?;
    let mut errors = Vec::new();
    let why = match timeout(limit, running.finish(&mut errors)).await {
        Ok(Ok(status)) if status.success() => return Ok(()),
        Ok(Ok(status)) => status.to_string(),
        Ok(Err(error)) => error.to_string(),
        Err(_) => format!("it was stopped after {} seconds", limit.as_secs()),
    };
    let failure = format!("`dns_command` ({path}) failed to {verb} {name} ({why}).");
    let said = one_line(&errors);
    if said.is_empty() {
        return Err(failure);
    }
    Err(format!("{failure} It said: {said}"))
}

/// Dropping it before the program has ended stops the program and all that it started.
struct Running(Option<Child>);

impl Running {
    fn start(program: &Path, arguments: [&str; 3]) -> io::Result<Self> {
        let mut command = Command::new(program);
        command.args(arguments).process_group(0);
        command.stdin(Stdio::null());
        command.stdout(Stdio::null());
        command.stderr(Stdio::piped());
        // Our own settings hold the secret key and the stores' passwords.
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"DOORWARD_") {
                command.env_remove(variable);
            }
        }
        Ok(Self(Some(command.spawn()?)))
    }

    /// The pipe's end says nothing of the program's: what it left running may hold the pipe open.
    async fn finish(&mut self, errors: &mut Vec<u8>) -> io::Result<ExitStatus> {
        let child = self.0.as_mut().ok_or(io::ErrorKind::NotFound)?;
        let stderr = child.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let mut pipe = Receiver::from_owned_fd(stderr.into())?;
        loop {
            let status = child.try_wait()?;
            let has_closed = timeout(EXIT_POLL, keep_end(&mut pipe, errors)).await;
            if let Some(status) = status {
                self.0 = None;
                return Ok(status);
            }
            if has_closed.is_ok() {
                sleep(EXIT_POLL).await;
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            kill_process_group(Pid::from_child(&child), Signal::KILL).ok();
            std::thread::spawn(move || child.wait());
        }
    }
}

async fn keep_end(pipe: &mut Receiver, kept: &mut Vec<u8>) {
    let mut chunk = vec![0; 8192];
    while let Ok(length @ 1..) = pipe.read(&mut chunk).await {
        kept.extend_from_slice(&chunk[..length]);
        kept.drain(..kept.len().saturating_sub(MOST_ERROR_BYTES));
    }
}

fn one_line(output: &[u8]) -> String {
    let text = String::from_utf8_lossy(output).replace(char::is_control, " ");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    async fn shell(script: &str) -> (ExitStatus, String) {
        let mut running = Running::start(Path::new("/bin/sh"), ["-c", script, "sh"]).unwrap();
        let mut errors = Vec::new();
        let status = running.finish(&mut errors).await.unwrap();
        (status, one_line(&errors))
    }

    #[tokio::test]
    async fn only_the_end_of_a_flood_of_errors_is_kept_as_one_line() {
        let (status, said) = shell("seq 100000 >&2; printf 'bad\\n\\033token' >&2; exit 3").await;
        assert_eq!(status.code(), Some(3));
        assert!(said.ends_with("100000 bad token"), "{said}");
        assert!(said.len() <= MOST_ERROR_BYTES);
    }

    #[tokio::test]
    async fn a_program_that_is_missing_or_never_ends_is_named() {
        let missing = run(Path::new("/no/such"), Change::Add, "a", "b", LONG).await;
        let why = missing.unwrap_err();
        assert!(why.contains("(/no/such) cannot be started"), "{why}");

        let endless = run(Path::new("yes"), Change::Add, "a", "b", EXIT_POLL).await;
        let why = endless.unwrap_err();
        assert!(why.contains("failed to add a (it was stopped"), "{why}");
    }
}
