// SPDX-License-Identifier: GPL-2.0

//! Sorting and filtering in place. The library's sort recurses, and kernel stacks are small.

use crate::platform::Vec;

/// Keeps the items that are `wanted`, in their order.
pub(crate) fn retain<T>(items: &mut Vec<T>, wanted: impl Fn(&T) -> bool) {
    let mut kept = 0;
    for index in 0..items.len() {
        if wanted(&items[index]) {
            items.swap(kept, index);
            kept += 1;
        }
    }
    items.truncate(kept);
}

/// Heapsort by a key.
pub(crate) fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    if items.is_sorted_by(|a, b| key(a) <= key(b)) {
        return;
    }
    for root in (0..items.len() / 2).rev() {
        sift_down(items, root, &key);
    }
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sift_down(&mut items[..end], 0, &key);
    }
}

fn sift_down<T, K: Ord>(heap: &mut [T], mut parent: usize, key: &impl Fn(&T) -> K) {
    while parent < heap.len() / 2 {
        let left = 2 * parent + 1;
        let is_right = heap.get(left + 1).is_some_and(|right| key(right) > key(&heap[left]));
        let child = left + usize::from(is_right);
        if key(&heap[child]) <= key(&heap[parent]) {
            return;
        }
        heap.swap(parent, child);
        parent = child;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_the_library() {
        for len in 0..70u32 {
            let mut ours: std::vec::Vec<u32> = (0..len).map(|i| i * 7919 % 31).collect();
            let mut theirs = ours.clone();
            super::sort_by_key(&mut ours, |item| *item);
            theirs.sort();
            assert_eq!(ours, theirs);
        }
    }
}
