//! What runs launched workers. As on ECS, a repeated request starts no second machine.

use futures::future::BoxFuture;
use leasehold_domain::{
    id::WorkerId,
    launch::{Exit, News, Ticket},
};
use leasehold_service::machines::Machines;

use super::Outside;
use crate::journal;

pub const MOST_MACHINES: usize = 2;

pub struct Machine {
    worker: WorkerId,
    pub ticket: Ticket,
    pub is_told_to_stop: bool,
    pub exit: Option<Exit>,
}

impl Outside {
    fn start_machine(&self, worker: WorkerId, ticket: &Ticket) -> News {
        let fault = self.faults.pick(&["no capacity", "launch request lost", "launch reply lost"]);
        let mut machines = self.machines.lock().unwrap();
        let found = machines.iter().position(|machine| machine.worker == worker);
        let number = found.unwrap_or(machines.len());
        journal::note(format_args!(
            "machine {number} for {}: {}",
            ticket.session,
            fault.unwrap_or_default()
        ));
        match (fault, found) {
            (Some("launch request lost"), _) => return News::Unanswered("lost".into()),
            (Some("no capacity"), None) => return News::Refused("no capacity".into()),
            (_, None) => machines.push(Machine {
                worker,
                ticket: ticket.clone(),
                is_told_to_stop: false,
                exit: None,
            }),
            (_, Some(_)) => {}
        }
        let running = machines.iter().filter(|machine| machine.exit.is_none()).count();
        journal::require(
            running <= MOST_MACHINES,
            format_args!("over the cap: {running} machines"),
        );
        match fault {
            Some("launch reply lost") => News::Unanswered("lost".into()),
            _ => News::Accepted(number.to_string()),
        }
    }
}

impl Machines for Outside {
    fn start<'a>(
        &'a self,
        _: &'a str,
        worker: WorkerId,
        ticket: &'a Ticket,
    ) -> BoxFuture<'a, News> {
        Box::pin(async move { self.start_machine(worker, ticket) })
    }

    fn look<'a>(&'a self, machine: &'a str) -> BoxFuture<'a, Option<News>> {
        let exit = self.machines.lock().unwrap()[machine.parse::<usize>().unwrap()].exit.clone();
        let news = exit.filter(|_| self.faults.pick(&["look lost"]).is_none()).map(News::Stopped);
        Box::pin(async { news })
    }

    fn stop<'a>(&'a self, machine: &'a str, _: &'a str) -> BoxFuture<'a, ()> {
        let is_heard = self.faults.pick(&["stop lost"]).is_none();
        self.machines.lock().unwrap()[machine.parse::<usize>().unwrap()].is_told_to_stop |=
            is_heard;
        Box::pin(async {})
    }
}
