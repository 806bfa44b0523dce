//! The policy actor: takes a survey and answers with a plan.

use std::sync::Arc;

use compactd_storage::{Result, Survey};
use ractor::{Actor, ActorProcessingErr, ActorRef};

use crate::planning::{Circumstances, Plan, plan};
use crate::{Executor, PlanRules};

pub struct PlanRequest {
    pub survey: Arc<Survey>,
    pub rules: PlanRules,
    pub circumstances: Circumstances,
    pub reply: Box<dyn FnOnce(Result<Plan>) + Send>,
}

pub struct Planner(pub Executor);

impl Actor for Planner {
    type Msg = PlanRequest;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<PlanRequest>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<PlanRequest>,
        request: PlanRequest,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let PlanRequest { survey, rules, circumstances, reply } = request;
        reply(self.0.run(async move { plan(&survey, &rules, &circumstances) }).await);
        Ok(())
    }
}
