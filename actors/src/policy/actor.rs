//! The policy actor: answers a survey with a plan, and remembers which tasks have been passed over.

use std::collections::BTreeMap;
use std::sync::Arc;

use compactd_storage::{Result, Survey};
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef};

use super::plan::{Ages, Plan, PlanContext, age_key, plan_with_ages};
use crate::executor::{Executor, catching_panics};
use crate::runtime::Reply;
use crate::settings::PlanRules;

pub enum PolicyMessage {
    Plan(Box<PlanRequest>),
    /// This dataset's actor has ended.
    Forget(ActorId),
}

pub struct PlanRequest {
    pub dataset: ActorId,
    pub survey: Arc<Survey>,
    pub rules: PlanRules,
    pub context: PlanContext,
    pub reply: Reply<Result<Plan>>,
}

pub struct PolicyActor(pub Executor);

impl Actor for PolicyActor {
    type Msg = PolicyMessage;
    type State = BTreeMap<ActorId, Ages>;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<PolicyMessage>, (): ()) -> Result<Self::State, ActorProcessingErr> {
        Ok(BTreeMap::new())
    }

    async fn handle(
        &self,
        _: ActorRef<PolicyMessage>,
        message: PolicyMessage,
        ages_by_dataset: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let PlanRequest { dataset, survey, rules, context, reply } = match message {
            PolicyMessage::Plan(request) => *request,
            PolicyMessage::Forget(dataset) => {
                ages_by_dataset.remove(&dataset);
                return Ok(());
            }
        };
        let ages = ages_by_dataset.remove(&dataset).unwrap_or_default();
        let planning = self.0.run(async move { plan_and_age(&survey, &rules, &context, ages) });
        reply(catching_panics(planning).await.map(|(plan, ages)| {
            ages_by_dataset.insert(dataset, ages);
            plan
        }));
        Ok(())
    }
}

/// A task that is still wanted after others have started has been passed over once more. Returns the plan, and the
/// ages of its tasks.
fn plan_and_age(
    survey: &Arc<Survey>,
    rules: &PlanRules,
    context: &PlanContext,
    mut ages: Ages,
) -> Result<(Plan, Ages)> {
    for age in ages.values_mut() {
        *age = age.saturating_add(u32::from(context.has_started_tasks));
    }
    let plan = plan_with_ages(survey, rules, context, &ages)?;
    let keys = plan.tasks.iter().chain(&plan.postponed).map(age_key);
    let ages = keys.map(|key| (key, ages.get(&key).copied().unwrap_or(0))).collect();
    Ok((plan, ages))
}

#[cfg(test)]
mod tests {
    use compactd_policy::{Fragment, Group, Strategy};
    use compactd_storage::Field;

    use super::*;

    #[test]
    fn a_huge_merge_comes_first_after_small_ones_have_passed_it_often_enough() {
        let group = |key: &str, first: u64, bytes| Group {
            key: key.to_owned(),
            fragments: [first, first + 1]
                .map(|identity| Fragment { identity, bytes, size: bytes, ..Fragment::default() })
                .into(),
            capacity: u64::MAX,
        };
        let context = PlanContext { has_started_tasks: true, ..PlanContext::default() };
        let mut ages = Ages::new();
        let huge_leads = (1..30).position(|round| {
            let groups = vec![group("huge", 0, 1 << 36), group("small", 10 * round, 100)].into();
            let survey = Arc::new(Survey::new(round, vec![Field { groups, ..Field::default() }], ()));
            let plan;
            (plan, ages) = plan_and_age(&survey, &PlanRules::new(Strategy::Full), &context, ages.clone()).unwrap();
            plan.tasks[0].group().key == "huge"
        });
        assert_eq!(huge_leads, Some(21));
    }
}
