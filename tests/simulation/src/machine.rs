//! Takes the clock, chance and the network away from the system, so that a seed decides them.
//!
//! These functions have the names of the C library's, and so every crate in this binary calls them
//! instead. Until [`take_over`] they pass each call on. Time then moves only when every task
//! waits, and it jumps to the next timer.

#![allow(unsafe_code)]

use std::{
    os::{fd::AsRawFd, unix::net::UnixStream},
    pin::pin,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicI64, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake},
    thread::{self, Thread},
};

use libc::{c_int, c_uint, c_void, size_t, ssize_t};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

/// 23:56 UTC on the last day of a month, so that a run sees the day and the month turn.
const START_MS: i64 = 1_896_134_160_000;

struct Machine {
    millis: AtomicI64,
    random: Mutex<StdRng>,
    connections: UnboundedSender<UnixStream>,
}

static MACHINE: OnceLock<Machine> = OnceLock::new();

/// Returns the far end of each connection that is made from now on, whatever its address.
pub fn take_over(seed: u64) -> UnboundedReceiver<UnixStream> {
    assert_eq!(std::env::consts::OS, "linux", "the simulation runs on Linux only");
    let (connections, accepted) = unbounded_channel();
    let random = Mutex::new(StdRng::seed_from_u64(!seed));
    let is_first = MACHINE.set(Machine { millis: START_MS.into(), random, connections }).is_ok();
    assert!(is_first, "a process runs one seed");
    accepted
}

pub fn elapsed_ms() -> u64 {
    MACHINE.get().map_or(0, |machine| machine.millis.load(SeqCst).abs_diff(START_MS))
}

/// Holds up every task, and so the clock, until another thread has finished `future`.
pub fn wait_for<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Arc::new(Unpark(thread::current())).into();
    let mut future = pin!(tokio::task::unconstrained(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(outcome) => return outcome,
            Poll::Pending => thread::park(),
        }
    }
}

// SAFETY, for each of these: the caller keeps the C function's contract, and its pointers are
// used as that function would use them.

#[cfg(target_os = "linux")]
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    let Some(machine) = MACHINE.get() else {
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int };
    };
    let millis = machine.millis.load(SeqCst);
    unsafe {
        time.write(libc::timespec { tv_sec: millis / 1000, tv_nsec: millis % 1000 * 1_000_000 })
    };
    0
}

#[cfg(target_os = "linux")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(bytes: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
    let Some(machine) = MACHINE.get().filter(|_| length > 0) else {
        return unsafe { libc::syscall(libc::SYS_getrandom, bytes, length, flags) as ssize_t };
    };
    let mut drawn = vec![0; length];
    machine.random.lock().unwrap().fill_bytes(&mut drawn);
    unsafe { bytes.cast::<u8>().copy_from(drawn.as_ptr(), length) };
    length as ssize_t
}

#[cfg(target_os = "linux")]
#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(
    epoll: c_int,
    events: *mut libc::epoll_event,
    most: c_int,
    timeout: c_int,
) -> c_int {
    let wait =
        |timeout| unsafe { libc::epoll_pwait(epoll, events, most, timeout, std::ptr::null()) };
    let Some(machine) = MACHINE.get() else { return wait(timeout) };
    let ready = wait(0);
    if ready == 0 {
        assert!(timeout >= 0, "every task waits, and none for a timer");
        machine.millis.fetch_add(timeout.into(), SeqCst);
    }
    ready
}

/// TCP can hand bytes over later, even on loopback. A socket pair has them there at once.
#[cfg(target_os = "linux")]
#[unsafe(no_mangle)]
unsafe extern "C" fn connect(
    socket: c_int,
    address: *const libc::sockaddr,
    length: libc::socklen_t,
) -> c_int {
    let Some(machine) = MACHINE.get() else {
        return unsafe { libc::syscall(libc::SYS_connect, socket, address, length) as c_int };
    };
    let (near, far) = UnixStream::pair().unwrap();
    [&near, &far].into_iter().try_for_each(|end| end.set_nonblocking(true)).unwrap();
    drop(machine.connections.send(far));
    unsafe { libc::dup3(near.as_raw_fd(), socket, libc::O_CLOEXEC).min(0) }
}
