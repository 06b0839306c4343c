//! The order in which the allocators run.
//!
//! A run inherits the pages that the last one freed, and in a virtual machine those can be many
//! times quicker to touch than others. So each allocator has each place, and follows each of the
//! others, equally often: the rounds are the rows of a Williams square.

pub fn of_round(round: usize, count: usize) -> impl Iterator<Item = usize> {
    // With an odd count it takes the mirror image of each row too.
    let (row, is_mirrored) = match count % 2 {
        0 => (round, false),
        _ => (round / 2, round % 2 == 1),
    };
    (0..count).map(move |turn| {
        let step = if is_mirrored == (turn % 2 == 0) {
            turn.div_ceil(2)
        } else {
            count - turn.div_ceil(2)
        };
        (row + step) % count
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn each_has_each_place_and_follows_each_other_equally_often() {
        for count in 1..12 {
            let (mut places, mut pairs) = (HashMap::new(), HashMap::new());
            for round in 0..2 * count {
                let order: Vec<_> = of_round(round, count).collect();
                assert!((0..count).all(|index| order.contains(&index)) && order.len() == count);
                order
                    .iter()
                    .enumerate()
                    .for_each(|(turn, &it)| *places.entry((turn, it)).or_insert(0) += 1);
                order
                    .windows(2)
                    .for_each(|pair| *pairs.entry((pair[0], pair[1])).or_insert(0) += 1);
            }
            assert!(places.values().chain(pairs.values()).all(|&times| times == 2), "{count}");
        }
    }
}
