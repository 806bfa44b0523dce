//! Actors that panic or hang are replaced, and their work is done all the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use compactd_actors::{DatasetSpec, Limits, Pipeline, PlanRules, Runtime};
use compactd_policy::Strategy;
use compactd_simulation::faulty_store::FaultyStore;
use compactd_simulation::scenario::{check_commits, is_compacted, keep_writing, on_virtual_time};
use compactd_simulation::world::{Weather, World};
use compactd_simulation::{process, subject};
use compactd_storage::{Commit, Dataset, Edit, Published, Result, RowCount, Store, Survey, Task, TaskIo, Verification};
use futures::FutureExt;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Survey,
    Merge,
    Publish,
}

struct Mishap {
    stage: Stage,
    panics: bool,
    times: AtomicU32,
}

struct Unlucky(Arc<dyn Dataset>, Arc<Mishap>);

impl Unlucky {
    async fn reach(&self, stage: Stage) {
        let mishap = &self.1;
        if mishap.stage == stage && mishap.times.fetch_update(Relaxed, Relaxed, |times| times.checked_sub(1)).is_ok() {
            assert!(!mishap.panics, "a planted panic");
            std::future::pending().await
        }
    }
}

#[async_trait]
impl Dataset for Unlucky {
    fn format(&self) -> &'static str {
        self.0.format()
    }

    fn store(&self) -> &Store {
        self.0.store()
    }

    async fn survey(&self) -> Result<Arc<Survey>> {
        self.reach(Stage::Survey).await;
        self.0.survey().await
    }

    async fn execute(&self, task: &Task, io: &TaskIo) -> Result<Edit> {
        self.reach(Stage::Merge).await;
        self.0.execute(task, io).await
    }

    async fn check_outputs(&self, edit: &Edit, io: &TaskIo) -> Result<RowCount> {
        self.0.check_outputs(edit, io).await
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        self.reach(Stage::Publish).await;
        self.0.publish(commit).await
    }

    async fn verify(&self, io: &TaskIo) -> Result<Verification> {
        self.0.verify(io).await
    }
}

async fn fragmented(seed: u64) -> Result<Arc<World>> {
    let world = World::new(seed, &subject::DreamDb, None);
    world.subject.create(&FaultyStore::new(&world, false).store(), world.clock()).await?;
    keep_writing(world.clone(), 12).await?;
    Ok(world)
}

fn spec(world: &Arc<World>, runtime: &Runtime, stage: Stage, panics: bool, times: u32) -> DatasetSpec {
    let spec = process::spec(world, runtime, &FaultyStore::new(world, true), PlanRules::new(Strategy::Full));
    let (open, mishap) = (spec.open.clone(), Arc::new(Mishap { stage, panics, times: times.into() }));
    let open = move || {
        let mishap = mishap.clone();
        open().map(|opened| Ok(Arc::new(Unlucky(opened?, mishap)) as Arc<dyn Dataset>)).boxed()
    };
    DatasetSpec { open: Arc::new(open), ..spec }
}

#[test]
fn every_stage_recovers_from_panics_and_hangs_with_only_one_worker() {
    for (stage, panics) in
        [Stage::Survey, Stage::Merge, Stage::Publish].into_iter().flat_map(|stage| [(stage, true), (stage, false)])
    {
        on_virtual_time(async {
            let world = fragmented(1).await.unwrap();
            let runtime = process::runtime(&world);
            let limits = Limits { max_shard_concurrency: 1, ..process::limits() };
            let _pipeline =
                Pipeline::start(runtime.clone(), limits, vec![spec(&world, &runtime, stage, panics, 6)]).await;
            tokio::time::sleep(Duration::from_secs(200)).await;

            assert!(is_compacted(&world).await.unwrap(), "{stage:?}, panics: {panics}");
            check_commits(&world).await.unwrap();
            let status = runtime.status.datasets()[0].status();
            assert!(
                status.totals.failures.values().sum::<u64>() > 0
                    && status.condition.error.is_none()
                    && status.running.is_empty()
            );
        });
    }
}

#[test]
fn a_dataset_that_hangs_on_every_worker_gives_one_up_to_another() {
    on_virtual_time(async {
        let (stuck, healthy) = (fragmented(1).await.unwrap(), fragmented(2).await.unwrap());
        let runtime = process::runtime(&stuck);
        let limits = Limits { stall_timeout: Duration::from_secs(3600), ..process::limits() };
        let first = spec(&stuck, &runtime, Stage::Merge, false, u32::MAX);
        let pipeline = Pipeline::start(runtime.clone(), limits.clone(), vec![first.clone()]).await.unwrap();
        tokio::time::sleep(Duration::from_secs(2)).await;

        let mut second = spec(&healthy, &runtime, Stage::Merge, false, 0);
        second.id.dataset = "healthy".to_owned();
        pipeline.reconfigure(limits, vec![first, second]);
        tokio::time::sleep(Duration::from_secs(20)).await;
        assert!(is_compacted(&healthy).await.unwrap() && !is_compacted(&stuck).await.unwrap());
    });
}

#[test]
fn a_panic_ends_a_one_shot_run_with_an_error() {
    on_virtual_time(async {
        let world = fragmented(1).await.unwrap();
        let runtime = process::runtime(&world);
        let outcome =
            Pipeline::run_once(runtime.clone(), process::limits(), spec(&world, &runtime, Stage::Merge, true, 1)).await;
        assert!(outcome.unwrap_err().to_string().contains("a planted panic"));
        assert_eq!(world.state().tally.publishes, 0);
    });
}

#[test]
fn a_dataset_that_is_paused_on_every_worker_gives_one_up_to_another() {
    on_virtual_time(async {
        let (local, remote) = (fragmented(1).await.unwrap(), fragmented(2).await.unwrap());
        let runtime = process::runtime(&local);
        let mut limits = Limits { stall_timeout: Duration::from_secs(3600), ..process::limits() };
        limits.pressure.max_deferral = Duration::from_secs(3600);
        let first = DatasetSpec { directory: Some("/store".into()), ..spec(&local, &runtime, Stage::Merge, false, 2) };
        let pipeline = Pipeline::start(runtime.clone(), limits.clone(), vec![first.clone()]).await.unwrap();
        tokio::time::sleep(Duration::from_secs(2)).await;
        local.state().weather = Weather::IoStall;
        tokio::time::sleep(Duration::from_secs(2)).await;

        let mut second = spec(&remote, &runtime, Stage::Merge, false, 0);
        second.id.dataset = "remote".to_owned();
        pipeline.reconfigure(limits, vec![first, second]);
        tokio::time::sleep(Duration::from_secs(20)).await;
        assert!(is_compacted(&remote).await.unwrap() && !is_compacted(&local).await.unwrap());
        assert_eq!(runtime.status.restarts(), 0);
    });
}
