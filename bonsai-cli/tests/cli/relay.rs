//! Stands between a server on loopback and its clients, to count their bytes or to break their links.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Fate {
    Lives,
    /// It closes every link after this many bytes, and each new one.
    DiesAfter(usize),
    /// It keeps them open, and passes nothing on.
    StallsAfter(usize),
    /// Each request waits this long.
    Lags(Duration),
}

pub struct Relay {
    pub address: String,
    state: Arc<State>,
}

struct State {
    fate: Fate,
    bytes: AtomicUsize,
    links: Mutex<Vec<TcpStream>>,
}

impl Relay {
    pub fn to(server: &str, fate: Fate) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.to_owned());
        let state = Arc::new(State { fate, bytes: AtomicUsize::new(0), links: Mutex::default() });
        let relay = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::clone(&state) };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&server) else { return };
                for (from, to, is_request) in [(&client, &server, true), (&server, &client, false)] {
                    let (state, [from, to, kept]) =
                        (Arc::clone(&state), [from, to, to].map(|end| end.try_clone().unwrap()));
                    kept.set_nodelay(true).unwrap();
                    state.links.lock().unwrap().push(kept);
                    thread::spawn(move || state.pass(from, to, is_request));
                }
            }
        });
        relay
    }

    /// In both directions.
    pub fn bytes(&self) -> usize {
        self.state.bytes.load(Ordering::Relaxed)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.close();
    }
}

impl State {
    fn pass(&self, mut from: TcpStream, mut to: TcpStream, is_request: bool) {
        let mut buffer = [0; 4096];
        while let Ok(read @ 1..) = from.read(&mut buffer) {
            match (self.fate, self.bytes.fetch_add(read, Ordering::Relaxed)) {
                (Fate::DiesAfter(most), passed) if passed >= most => return self.close(),
                (Fate::StallsAfter(most), passed) if passed >= most => return,
                (Fate::Lags(delay), _) if is_request => thread::sleep(delay),
                _ => {}
            }
            if to.write_all(&buffer[..read]).is_err() {
                return;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    }

    fn close(&self) {
        self.links.lock().unwrap().drain(..).for_each(|link| drop(link.shutdown(Shutdown::Both)));
    }
}
