//! Finding out how things stand: pressure, leases, surveys and their plans.

use compactd_storage::{ErrorKind, Lease, Result};
use futures::FutureExt;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::{Entry, Inquiry, Message, SAMPLE_INTERVAL, State};
use crate::crew::Serial;
use crate::executor::Watched;
use crate::planner::{PlanRequest, Planner};
use crate::surveying::{Surveyed, take_survey};
use crate::{Plan, Runtime, lease_keeper};

impl State {
    /// Passes the latest sample on to the datasets, and takes the next one when it is due.
    pub(super) fn sample(&mut self) {
        let rules = &self.limits.pressure;
        for Entry { managed, .. } in self.entries.values_mut() {
            let pressure = self.gate.reason(managed.spec.directory.as_deref()).filter(|_| rules.enabled);
            managed.set_pressure(pressure, rules.max_deferral);
        }
        if !rules.enabled || self.sampling.is_some() || Instant::now() < self.next_sample {
            return;
        }
        self.next_sample = Instant::now() + SAMPLE_INTERVAL.min(self.limits.interval);
        let directories: Vec<_> =
            self.entries.values().filter_map(|entry| entry.managed.spec.directory.clone()).collect();
        let (sensor, psi_file, reply) =
            (self.runtime.sensor.clone(), rules.psi_file.clone(), self.reply_with(Message::Sampled));
        let sample = self.runtime.executor.run(async move { sensor.sample(&psi_file, &directories) });
        self.sampling = Some(AbortOnDropHandle::new(tokio::spawn(async move { reply(sample.await) })));
    }

    pub(super) fn keep_lease(&mut self, serial: Serial) {
        let Some(Entry { managed, lease, .. }) = self.entries.get_mut(&serial) else { return };
        lease.take_if(|(_, duration, _)| Some(*duration) != managed.lease_duration());
        let (None, Some(duration), Some(dataset)) = (&lease, managed.lease_duration(), &managed.dataset) else {
            return;
        };
        let Runtime { owner, clock, entropy, executor, .. } = self.runtime.clone();
        // The format has accepted the Ref's name, so it makes a valid key.
        let Ok(taken) = Lease::new(dataset.store(), &managed.spec.moving_ref, &owner, clock, entropy) else { return };
        let myself = self.myself.clone();
        let report = move |outcome| drop(myself.cast(Message::LeaseTried(serial, outcome)));
        let keeper =
            tokio::spawn(lease_keeper::keep(taken.clone(), duration, managed.interval, Watched::new(executor), report));
        *lease = Some((taken, duration, AbortOnDropHandle::new(keeper)));
    }

    pub(super) fn survey(&mut self, serial: Serial) {
        let reply = self.reply_with(move |outcome| Message::Surveyed(serial, outcome));
        let Some(Entry { managed, inquiry, calls, .. }) = self.entries.get_mut(&serial) else { return };
        managed.end_cycle_if_over();
        if inquiry.is_some() || !managed.wants_survey() {
            return;
        }
        managed.start_survey();
        let survey = take_survey(
            calls.clone(),
            self.limits.stall_timeout,
            managed.dataset.clone(),
            managed.spec.open.clone(),
            self.runtime.clock.clone(),
        );
        let task = tokio::spawn(survey.map(reply));
        *inquiry = Some(Inquiry { epoch: managed.epoch, survey: Some(AbortOnDropHandle::new(task)) });
    }

    pub(super) async fn surveyed(&mut self, serial: Serial, outcome: Result<Surveyed>) {
        let reply = self.reply_with(move |outcome| Message::Planned(serial, outcome));
        let executor = self.runtime.executor;
        let planner = self.planner.get(self.myself.get_cell(), || Planner(executor)).await;
        let Some(entry) = self.entries.get_mut(&serial) else { return };
        let Some(inquiry) = entry.inquiry.take() else { return };
        match outcome {
            Ok((dataset, survey, fields)) => {
                let circumstances = entry.managed.surveyed(dataset, &survey, fields);
                let request = PlanRequest { survey, rules: entry.managed.spec.plan.clone(), circumstances, reply };
                if planner.is_some_and(|planner| planner.cast(request).is_ok()) {
                    entry.inquiry = Some(Inquiry { epoch: inquiry.epoch, survey: None });
                }
            }
            Err(error) => {
                // What comes back under this name may be another dataset, even of another format.
                if error.kind() == ErrorKind::Usage && entry.managed.cycle.is_none() {
                    entry.managed.dataset = None;
                }
                entry.managed.fail("a survey", error)
            }
        }
    }

    pub(super) fn planned(&mut self, serial: Serial, outcome: Result<Plan>) {
        self.planner.succeeded();
        let Some(entry) = self.entries.get_mut(&serial) else { return };
        match outcome {
            _ if entry.inquiry.take().is_none_or(|inquiry| inquiry.epoch != entry.managed.epoch) => {}
            Ok(plan) => entry.managed.planned(plan),
            Err(error) => entry.managed.fail("planning", error),
        }
    }
}
