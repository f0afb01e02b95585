//! Random saves, failures and delays, in any order.

use fastrand::Rng;

use super::*;
use crate::policy::SystemState;

const CELLS: usize = 3;
const BAD_CODE: u8 = 0;
const BAD_BUILD: u8 = 1;

/// Work that has begun, and what it read.
enum Work {
    Evaluation(Ticket, [u8; CELLS]),
    Build(Ticket, u8),
}

struct World {
    board: Board<u8>,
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
            board: Board::new((0..CELLS).map(|cell| (target(cell), "2".to_owned()))),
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
        match self.dirty.contains(&target(cell)) {
            true => SystemState::Syncing,
            false => self.board.status(&target(cell)).state,
        }
    }

    fn save(&mut self, cell: usize, version: u8) {
        self.fresh[cell] = self.state(cell) == SystemState::Settled;
        (self.files[cell], self.rounds[cell]) = (version, 0);
        self.dirty.insert(target(cell));
    }

    fn take_up(&mut self) {
        let round = self.board.number();
        for target in std::mem::take(&mut self.dirty) {
            self.board.begin(&target, round, "saved", false);
            self.rounds[index(&target)] = round;
        }
    }

    fn finish(&mut self, work: Work) {
        match work {
            Work::Evaluation(ticket, read) => {
                for (target, _) in self.board.evaluated(ticket, &self.dirty) {
                    let version = read[index(&target)];
                    let recipe = (version != BAD_CODE).then(|| version.to_string());
                    let build = self.board.decide(&target, recipe.ok_or("code".into()));
                    self.work
                        .extend(build.map(|ticket| Work::Build(ticket, version)));
                }
            }
            Work::Build(ticket, BAD_BUILD) => self.board.built(ticket, Err("build".into())),
            Work::Build(ticket, version) => {
                self.board.built(ticket, Ok((version.to_string(), version)));
            }
        }
    }

    /// Does what the engine does after every event, and checks what must always hold.
    fn advance(&mut self) {
        let ticket = self.board.number();
        let evaluable = self.board.evaluable(&self.dirty);
        for target in &evaluable {
            self.board.evaluate(target, ticket);
        }
        self.work
            .extend((!evaluable.is_empty()).then_some(Work::Evaluation(ticket, self.files)));

        let due = self.board.due(&self.dirty).into_iter();
        let due: Vec<_> = due.map(|(t, built)| (index(t), *built.unwrap())).collect();
        for &(cell, version) in &due {
            assert_eq!(version, self.files[cell], "an outdated build was shown");
            self.served[cell] = version;
            self.board.switched(&target(cell), None);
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
                1 => world.take_up(),
                _ if !world.work.is_empty() => {
                    let work = world.work.swap_remove(random.usize(..world.work.len()));
                    world.finish(work);
                }
                _ => {}
            }
            world.advance();
        }
        assert!(world.board.is_idle());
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
