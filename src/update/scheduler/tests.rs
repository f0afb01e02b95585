//! The rules one by one, and then random saves, failures and delays in any order.

use fastrand::Rng;

use super::super::target::Target;
use super::*;
use crate::policy::SystemState;
use std::collections::BTreeSet;

const CELLS: usize = 3;
const BAD_CODE: u8 = 0;
const BAD_BUILD: u8 = 1;

/// Work that has begun, and what it read.
enum Work {
    Evaluation(TaskId, [u8; CELLS]),
    Build(Target, TaskId, u8),
}

struct World {
    scheduler: Scheduler<u8>,
    files: [u8; CELLS],
    served: [u8; CELLS],
    dirty: BTreeSet<Target>,
    /// For each cell, the round that took up its last save.
    rounds: [Round; CELLS],
    /// Whether that save is all that stands between the cell and what is served.
    fresh: [bool; CELLS],
    work: Vec<Work>,
    switches: usize,
}

fn target(cell: usize) -> Target {
    Target::Cell(format!("c{cell}").parse().unwrap())
}

fn index(wanted: &Target) -> usize {
    (0..CELLS).find(|&cell| target(cell) == *wanted).unwrap()
}

impl World {
    fn new() -> Self {
        Self {
            scheduler: Scheduler::new((0..CELLS).map(|cell| (target(cell), "2".to_owned()))),
            files: [2; CELLS],
            served: [2; CELLS],
            dirty: BTreeSet::new(),
            rounds: [0; CELLS],
            fresh: [false; CELLS],
            work: Vec::new(),
            switches: 0,
        }
    }

    fn state(&self, cell: usize) -> SystemState {
        if self.dirty.contains(&target(cell)) {
            return SystemState::Syncing;
        }
        self.scheduler.statuses()[&target(cell)].state
    }

    fn save(&mut self, cell: usize, version: u8) {
        self.fresh[cell] = self.state(cell) == SystemState::Settled;
        (self.files[cell], self.rounds[cell]) = (version, 0);
        self.dirty.insert(target(cell));
    }

    fn start_round(&mut self) {
        let round = self.scheduler.next_number();
        for target in std::mem::take(&mut self.dirty) {
            self.scheduler
                .begin(&target, round, "saved", Urgency::Normal);
            self.rounds[index(&target)] = round;
        }
    }

    fn finish(&mut self, work: Work) {
        match work {
            Work::Evaluation(ticket, read) => {
                for target in (0..CELLS).map(target) {
                    if !self.scheduler.end_evaluation(&target, ticket)
                        || self.dirty.contains(&target)
                    {
                        continue;
                    }
                    let version = read[index(&target)];
                    let recipe = (version != BAD_CODE).then(|| version.to_string());
                    let build = self.scheduler.decide(&target, recipe.ok_or("code".into()));
                    self.work
                        .extend(build.map(|ticket| Work::Build(target, ticket, version)));
                }
            }
            Work::Build(target, ticket, BAD_BUILD) => {
                self.scheduler
                    .end_build(&target, ticket, Err("build".into()));
            }
            Work::Build(target, ticket, version) => {
                self.scheduler
                    .end_build(&target, ticket, Ok((version.to_string(), version)));
            }
        }
    }

    /// Does what the loop does after every event, and checks what must always hold.
    fn advance(&mut self) {
        let ticket = self.scheduler.next_number();
        let evaluable = self.scheduler.evaluable(&self.dirty);
        for target in &evaluable {
            self.scheduler.start_evaluation(target, ticket);
        }
        if !evaluable.is_empty() {
            self.work.push(Work::Evaluation(ticket, self.files));
        }

        let due = self.scheduler.due(&self.dirty).into_iter();
        let due: Vec<_> = due.map(|(t, built)| (index(t), *built.unwrap())).collect();
        for &(cell, version) in &due {
            assert_eq!(version, self.files[cell], "an outdated build was shown");
            self.served[cell] = version;
            self.scheduler.switched(&target(cell), None);
            self.switches += 1;
        }
        for (cell, _) in due.into_iter().filter(|&(cell, _)| self.fresh[cell]) {
            for other in (0..CELLS).filter(|&other| self.rounds[other] == self.rounds[cell]) {
                let left_behind = self.fresh[other] && self.served[other] != self.files[other];
                assert!(!left_behind, "c{cell} switched without c{other}");
            }
        }
        for cell in (0..CELLS).filter(|&cell| self.state(cell) == SystemState::Settled) {
            assert_eq!(self.served[cell], self.files[cell], "c{cell} is not fresh");
        }
    }
}

#[test]
fn it_always_ends_settled_on_the_last_save_or_in_error() {
    let (mut switches, mut errors) = (0, 0);
    for seed in 0..2000 {
        println!("seed {seed}");
        let (mut world, mut random) = (World::new(), Rng::with_seed(seed));
        let mut saves = random.usize(1..12);
        while saves > 0 || !world.dirty.is_empty() || !world.work.is_empty() {
            match random.u8(..4) {
                0 if saves > 0 => {
                    saves -= 1;
                    world.save(random.usize(..CELLS), random.u8(..7));
                }
                1 => world.start_round(),
                _ if !world.work.is_empty() => {
                    let work = world.work.swap_remove(random.usize(..world.work.len()));
                    world.finish(work);
                }
                _ => {}
            }
            world.advance();
        }
        assert!(world.scheduler.is_idle());
        let any_is_bad = world.files.iter().any(|&version| version <= BAD_BUILD);
        for cell in 0..CELLS {
            match world.state(cell) {
                SystemState::Settled => {}
                SystemState::Error if any_is_bad => errors += 1,
                state => panic!("c{cell} ended in {state}"),
            }
        }
        switches += world.switches;
    }
    assert!(switches > 1000 && errors > 1000, "{switches} {errors}");
}

/// A scheduler that serves recipe "2" for each cell, with `cells` begun in one round.
fn begun(cells: &[usize], urgency: Urgency) -> Scheduler<u8> {
    let mut scheduler = World::new().scheduler;
    let round = scheduler.next_number();
    for &cell in cells {
        scheduler.begin(&target(cell), round, "saved", urgency);
    }
    scheduler
}

fn state(scheduler: &Scheduler<u8>, cell: usize) -> SystemState {
    scheduler.statuses()[&target(cell)].state
}

#[test]
fn a_cell_stays_building_while_a_later_save_is_evaluated() {
    for urgency in [Urgency::Normal, Urgency::Restart] {
        let mut scheduler = begun(&[0], Urgency::Normal);
        let ticket = scheduler.decide(&target(0), Ok("3".into())).unwrap();
        let round = scheduler.next_number();
        scheduler.begin(&target(0), round, "saved again", urgency);
        assert_eq!(state(&scheduler, 0), SystemState::Building);
        let goes_on = urgency == Urgency::Normal;
        assert_eq!(scheduler.wanted_tickets().contains(&ticket), goes_on);
        assert_eq!(
            scheduler.decide(&target(0), Ok("3".into())).is_none(),
            goes_on
        );
    }
}

#[test]
fn a_background_check_keeps_the_cell_settled_until_it_finds_a_change() {
    let mut scheduler = begun(&[0], Urgency::Background);
    assert_eq!(state(&scheduler, 0), SystemState::Settled);
    assert!(!scheduler.is_idle());
    scheduler.decide(&target(0), Ok("3".into()));
    assert_eq!(state(&scheduler, 0), SystemState::Building);

    let mut scheduler = begun(&[0], Urgency::Normal);
    scheduler.begin(&target(0), 9, "wait", Urgency::Background);
    assert_eq!(state(&scheduler, 0), SystemState::Syncing);
}

#[test]
fn a_failure_holds_back_its_round_and_is_named() {
    let mut scheduler = begun(&[0, 1], Urgency::Normal);
    scheduler.decide(&target(0), Err("no".into()));
    let ticket = scheduler.decide(&target(1), Ok("3".into())).unwrap();
    scheduler.end_build(&target(1), ticket, Ok(("3".into(), 3)));
    assert!(scheduler.due(&BTreeSet::new()).is_empty());
    let error = scheduler.statuses()[&target(1)].error.clone().unwrap();
    assert!(error.contains("`c0`"), "{error}");
    let round = scheduler.next_number();
    scheduler.remove(&target(0), round);
    assert_eq!(scheduler.due(&BTreeSet::new()).len(), 2);
}

#[test]
fn a_cell_waits_for_the_result_of_its_input() {
    let mut scheduler = begun(&[0, 1], Urgency::Normal);
    let needs = vec![target(0)];
    scheduler.set_needs(
        &target(1),
        Needs {
            targets: needs,
            trails_steps: false,
        },
    );
    let nothing = BTreeSet::new();
    assert_eq!(scheduler.evaluable(&nothing), [target(0)]);
    let ticket = scheduler.decide(&target(0), Ok("3".into())).unwrap();
    assert_eq!(scheduler.evaluable(&nothing), []);
    scheduler.end_build(&target(0), ticket, Ok(("3".into(), 3)));
    assert_eq!(scheduler.evaluable(&nothing), [target(1)]);
}
