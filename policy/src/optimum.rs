//! The least that any schedule can rewrite for equal appends, even one that knows how many will come.

/// The time grows with the ceiling and the square of the appends. This many steps take about a second.
const MOST_STEPS: f64 = 2e9;

/// A run of equal appends to one group.
#[derive(Clone, Copy, Debug)]
pub struct EqualAppends {
    /// The length of the run.
    pub appends: usize,
    /// Merges happen after every so many appends. It must not be 0.
    pub appends_per_round: usize,
    /// The share of an append's bytes that is its header, of which a merge writes only one.
    pub header_share: f64,
}

impl EqualAppends {
    /// Bytes rewritten per byte appended, if at most `ceiling` fragments are left after each round.
    /// `None` if the run is too long to work that out.
    pub fn least_rewriting(&self, ceiling: usize) -> Option<f64> {
        let per_round = self.appends_per_round;
        let merged = self.appends - self.appends % per_round;
        if merged <= ceiling {
            return Some(0.0);
        }
        if (merged as f64).powi(2) * ceiling as f64 > MOST_STEPS {
            return None;
        }
        let writing = |appends: usize| match appends {
            1 => 0.0,
            _ => self.header_share + appends as f64 * (1.0 - self.header_share),
        };
        // `cost[n]` is for `n` appends of which the last ends a round, with one more place in each turn of the loop.
        let mut cost = vec![f64::INFINITY; merged + 1];
        cost[0] = 0.0;
        for _ in 0..ceiling {
            let with_a_place_less = cost.clone();
            for appends in 1..=merged {
                // The oldest fragment ends up with the first `oldest` appends. Until the round in which it is written,
                // all places are free; from then on the rest has to do with one less.
                let with_oldest = |oldest: usize| {
                    let rest = appends - oldest;
                    let earlier_rounds = appends.saturating_sub((rest / per_round + 1) * per_round);
                    cost[earlier_rounds] + writing(oldest) + with_a_place_less[rest]
                };
                cost[appends] = (1..=appends).map(with_oldest).fold(f64::INFINITY, f64::min);
            }
        }
        Some(cost[merged] / self.appends as f64)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Every way to group `sizes` into fragments, each with the appends that it rewrites.
    fn groupings(sizes: &[usize]) -> Vec<Vec<(usize, usize)>> {
        let Some((&size, rest)) = sizes.split_first() else { return vec![Vec::new()] };
        let mut all = Vec::new();
        for grouping in groupings(rest) {
            for position in 0..grouping.len() {
                let mut joined = grouping.clone();
                joined[position] = (grouping[position].0 + size, grouping[position].0 + size);
                all.push(joined);
            }
            all.push([grouping, vec![(size, 0)]].concat());
        }
        all
    }

    fn by_trying_everything(appends: usize, per_round: usize, ceiling: usize) -> usize {
        let mut costs = BTreeMap::from([(Vec::new(), 0)]);
        for _ in 0..appends / per_round {
            for (sizes, before) in std::mem::take(&mut costs) {
                let ways = groupings(&[sizes, vec![1; per_round]].concat());
                for way in ways.into_iter().filter(|way| way.len() <= ceiling) {
                    let (mut sizes, rewritten): (Vec<usize>, Vec<usize>) = way.into_iter().unzip();
                    sizes.sort_unstable();
                    let cost = before + rewritten.iter().sum::<usize>();
                    costs.entry(sizes).and_modify(|known| *known = cost.min(*known)).or_insert(cost);
                }
            }
        }
        costs.into_values().min().unwrap()
    }

    #[test]
    fn no_schedule_at_all_is_cheaper() {
        for (appends, appends_per_round, ceiling) in
            (1..=16).flat_map(|n| (1..=3).flat_map(move |round| (1..=4).map(move |k| (n, round, k))))
        {
            let least = EqualAppends { appends, appends_per_round, header_share: 0.0 }.least_rewriting(ceiling);
            assert_eq!(
                (least.unwrap() * appends as f64).round() as usize,
                by_trying_everything(appends, appends_per_round, ceiling),
                "{appends} appends, {appends_per_round} a round, ceiling {ceiling}"
            );
        }
    }

    #[test]
    fn a_merge_writes_one_header_and_a_run_can_be_too_long() {
        let run = EqualAppends { appends: 2, appends_per_round: 1, header_share: 0.5 };
        assert_eq!(run.least_rewriting(1), Some(0.75));
        assert_eq!(EqualAppends { appends: 1_000_000, ..run }.least_rewriting(16), None);
    }
}
