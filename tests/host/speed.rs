// SPDX-License-Identifier: GPL-2.0

//! How the speed benchmark compares and words its results.

use grainfs_tests::measure::speed::{verdict, Costs};

fn costs(subjects: &[(&str, f64)]) -> Costs {
    let mut costs = Costs::default();
    subjects
        .iter()
        .for_each(|&(subject, cost)| costs.add("call", subject, cost));
    costs
}

#[test]
fn a_lead_is_over_the_best_of_all_rivals_and_needs_each_of_them() {
    let mut all = costs(&[
        ("grainfs", 10.0),
        ("ext4", 90.0),
        ("XFS", 50.0),
        ("tmpfs", 1.0),
    ]);
    assert!(all.lead("call", "grainfs").is_err());
    all.replace(costs(&[("tuned ext4", 30.0), ("tuned XFS", 40.0)]));
    assert_eq!(all.lead("call", "grainfs").unwrap().to_string(), "3.00");
    all.replace(costs(&[("XFS", 5.0)]));
    assert_eq!(all.lead("call", "grainfs").unwrap().to_string(), "0.50");
}

#[test]
fn a_loss_is_called_a_loss() {
    assert_eq!(verdict(2.8, 5.6), "2.8 to 5.6 times fewer");
    assert_eq!(verdict(0.52, 0.76), "1.3 to 1.9 times more");
    assert_eq!(verdict(0.9, 1.2), "from 1.1 times more to 1.2 times fewer");
    assert_eq!(verdict(0.9, 1.01), "from 1.1 times more to as many");
    assert_eq!(verdict(0.99, 1.01), "as many");
    assert_eq!(verdict(0.5, 0.5), "2.0 times more");
}
