//! Corrects weights for replication.
//!
//! A block takes the first distinct nodes that it meets. A large node cannot be taken twice, so
//! with slots in proportion to weights the small ones would be overfilled. Only the four basic
//! operations are used here, whose results IEEE 754 fixes.

use super::MAX_REPLICAS;

/// If no node holds more than this share of the blocks, a formula is as good as fitting.
const SMALL: f64 = 0.05;
const ROUNDS: usize = 60;

/// The share of all blocks that each is to hold: in proportion to its weight, up to a copy of all.
pub fn fair_shares(weights: &[u64], copies: usize) -> Vec<f64> {
    let mut heaviest = weights.to_vec();
    heaviest.sort_unstable();
    let (mut left, mut total) =
        (copies as u128, weights.iter().map(|&it| u128::from(it)).sum::<u128>());
    while let Some(full) = heaviest.pop_if(|weight| left > 0 && u128::from(*weight) * left >= total)
    {
        (left, total) = (left - 1, total - u128::from(full));
    }
    let share = |weight: &u64| match heaviest.last() {
        Some(most) if weight <= most => (u128::from(*weight) * left) as f64 / total as f64,
        _ => 1.0,
    };
    weights.iter().map(share).collect()
}

/// The relative numbers of slots that give these shares, which are under 1 and add up to `copies`.
pub fn fit_slot_rates(shares: &[f64], copies: usize) -> Vec<f64> {
    let lean = (copies as f64 - 1.0) / (2.0 * copies as f64);
    let mut rates: Vec<f64> = shares.iter().map(|share| share * (1.0 + lean * share)).collect();
    for _ in (0..ROUNDS).take_while(|_| copies > 1 && shares.iter().any(|&share| share > SMALL)) {
        let mut worst: f64 = 0.0;
        for ((share, reached), rate) in shares.iter().zip(reach(&rates, copies)).zip(&mut rates) {
            // By odds, since a share near 1 hardly follows its rate, and only part of the way.
            let ratio = (share / reached) * (1.0 - reached).max(1e-9) / (1.0 - share);
            *rate *= (1.0 + 3.0 * ratio) / (3.0 + ratio);
            worst = worst.max((share / reached - 1.0).abs());
        }
        if worst < 1e-4 {
            break;
        }
    }
    rates
}

/// The chances that 0, 1 and so on of some nodes have been met.
type Met = [f64; MAX_REPLICAS];

/// For each node, the chance that it is among the first few that are met, at these rates.
fn reach(rates: &[f64], copies: usize) -> Vec<f64> {
    let with = |met: &Met, unmet: f64| -> Met {
        std::array::from_fn(|count| {
            met[count] * unmet + if count > 0 { met[count - 1] * (1.0 - unmet) } else { 0.0 }
        })
    };
    let none: Met = std::array::from_fn(|count| f64::from(count == 0));
    let (mut time, mut reached) = (1e-4 / rates.iter().sum::<f64>(), vec![0.0; rates.len()]);
    // An integral over the logarithm of time, for which even steps are very exact.
    loop {
        let unmet: Vec<f64> = rates.iter().map(|rate| decay(rate * time)).collect();
        let before =
            unmet.iter().scan(none, |met, &unmet| Some(std::mem::replace(met, with(met, unmet))));
        let (before, mut after): (Vec<Met>, _) = (before.collect(), none);
        for at in (0..rates.len()).rev() {
            let fewer =
                |first: usize| before[at][first] * after[..copies - first].iter().sum::<f64>();
            reached[at] += rates[at] * time * unmet[at] * (0..copies).map(fewer).sum::<f64>();
            after = with(&after, unmet[at]);
        }
        time *= 1.4;
        if after[..copies].iter().sum::<f64>() < 1e-9 || !time.is_finite() {
            let scale = copies as f64 / reached.iter().sum::<f64>();
            return reached.iter().map(|reached| reached * scale).collect();
        }
    }
}

/// e to the power of minus `x`.
fn decay(x: f64) -> f64 {
    let small = x.min(64.0) / 1024.0;
    let root = 1.0 - small * (1.0 - small / 2.0 * (1.0 - small / 3.0));
    (0..10).fold(root, |power, _| power * power)
}
