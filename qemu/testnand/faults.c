// SPDX-License-Identifier: GPL-2.0
/*
 * What goes wrong, and when. Each fault is a module parameter that can be
 * changed at any time, and strikes every chip.
 */
#include <linux/bitmap.h>
#include <linux/delay.h>
#include <linux/module.h>

#include "testnand.h"

/* A list of blocks, such as "3,10-19", can name this many. */
#define LISTED_BLOCKS	8192

static const char *const progress_names[] = {
	"untouched", "whole", "partial", "unreadable"
};

static int set_countdown(const char *text, const struct kernel_param *param)
{
	int count, err = kstrtoint(text, 0, &count);

	if (err || count < 0)
		return -EINVAL;
	atomic_set(param->arg, count);
	return 0;
}

static int get_countdown(char *text, const struct kernel_param *param)
{
	return sysfs_emit(text, "%d\n", atomic_read(param->arg));
}

static const struct kernel_param_ops countdown_ops = {
	.set = set_countdown,
	.get = get_countdown,
};

static int set_progress(const char *text, const struct kernel_param *param)
{
	int progress = sysfs_match_string(progress_names, text);

	if (progress < 0)
		return progress;
	WRITE_ONCE(*(int *)param->arg, progress);
	return 0;
}

static int get_progress(char *text, const struct kernel_param *param)
{
	return sysfs_emit(text, "%s\n", progress_names[READ_ONCE(*(int *)param->arg)]);
}

static const struct kernel_param_ops progress_ops = {
	.set = set_progress,
	.get = get_progress,
};

static int set_blocks(const char *text, const struct kernel_param *param)
{
	return bitmap_parselist(text, param->arg, LISTED_BLOCKS);
}

static int get_blocks(char *text, const struct kernel_param *param)
{
	return sysfs_emit(text, "%*pbl\n", LISTED_BLOCKS, param->arg);
}

static const struct kernel_param_ops blocks_ops = {
	.set = set_blocks,
	.get = get_blocks,
};

static atomic_t cut_after;
module_param_cb(cut_after, &countdown_ops, &cut_after, 0644);
MODULE_PARM_DESC(cut_after, "Cut the power in the Nth program or erase from now (0: never)");

static int cut_leaves = UNREADABLE;
module_param_cb(cut_leaves, &progress_ops, &cut_leaves, 0644);
MODULE_PARM_DESC(cut_leaves, "What the cut leaves: untouched, whole, partial or unreadable");

static atomic_t fail_after;
module_param_cb(fail_after, &countdown_ops, &fail_after, 0644);
MODULE_PARM_DESC(fail_after, "Begin a burst of failures at the Nth program or erase from now (0: never)");

static unsigned int fail_count = 1;
module_param(fail_count, uint, 0644);
MODULE_PARM_DESC(fail_count, "Operations in a burst");

static atomic_t burst_left;
module_param_cb(burst_left, &countdown_ops, &burst_left, 0644);
MODULE_PARM_DESC(burst_left, "Operations that have yet to fail in this burst");

static bool fail_only_erases;
module_param(fail_only_erases, bool, 0644);
MODULE_PARM_DESC(fail_only_erases, "Bursts and weak blocks leave programs alone, and do not count them");

static unsigned short fail_errno = EIO;
module_param(fail_errno, ushort, 0644);
MODULE_PARM_DESC(fail_errno, "The error number of a failure (0: the driver does not notice)");

static int fail_leaves = UNREADABLE;
module_param_cb(fail_leaves, &progress_ops, &fail_leaves, 0644);
MODULE_PARM_DESC(fail_leaves, "What a failure leaves, as for cut_leaves");

static atomic_t failing_reads;
module_param_cb(failing_reads, &countdown_ops, &failing_reads, 0644);
MODULE_PARM_DESC(failing_reads, "The next N reads give fail_errno, and no bytes");

static DECLARE_BITMAP(weak_blocks, LISTED_BLOCKS);
module_param_cb(weak_blocks, &blocks_ops, weak_blocks, 0644);
MODULE_PARM_DESC(weak_blocks, "Blocks whose programs and erases fail");

static unsigned int weak_period = 1;
module_param(weak_period, uint, 0644);
MODULE_PARM_DESC(weak_period, "Only every Nth operation on the weak blocks fails");

static bool write_protected;
module_param(write_protected, bool, 0644);
MODULE_PARM_DESC(write_protected, "Programs and erases do nothing and give EIO, and marks do not last");

static bool marks_last = true;
module_param(marks_last, bool, 0644);
MODULE_PARM_DESC(marks_last, "If not, marking a block bad only adds it to called_bad");

static DECLARE_BITMAP(called_bad, LISTED_BLOCKS);
module_param_cb(called_bad, &blocks_ops, called_bad, 0644);
MODULE_PARM_DESC(called_bad, "Blocks that the driver calls bad and will not erase, with no mark on the chip");

static DECLARE_BITMAP(fading_blocks, LISTED_BLOCKS);
module_param_cb(fading_blocks, &blocks_ops, fading_blocks, 0644);
MODULE_PARM_DESC(fading_blocks, "Blocks whose programmed pages read with EUCLEAN until the next erase");

static bool hide_ecc;
module_param(hide_ecc, bool, 0644);
MODULE_PARM_DESC(hide_ecc, "The out-of-band area always reads as erased, as with on-die ECC");

static unsigned int erase_ms;
module_param(erase_ms, uint, 0644);
MODULE_PARM_DESC(erase_ms, "An erase sleeps for this long");

static bool is_due(atomic_t *countdown)
{
	return atomic_dec_if_positive(countdown) == 0;
}

static bool is_listed(const unsigned long *blocks, u32 block)
{
	return block < LISTED_BLOCKS && test_bit(block, blocks);
}

static bool weak_block_fails(u32 block)
{
	static atomic_t operations;

	return is_listed(weak_blocks, block) &&
	       atomic_inc_return(&operations) % max(READ_ONCE(weak_period), 1U) == 0;
}

/* Counts one program or erase. */
bool fault_cuts_power(enum progress *leaves)
{
	*leaves = READ_ONCE(cut_leaves);
	return is_due(&cut_after);
}

/* Counts one program or erase, and says how it goes. */
struct outcome fault_outcome(u32 block, bool is_erase)
{
	if (READ_ONCE(write_protected))
		return (struct outcome){ UNTOUCHED, -EIO };
	if (READ_ONCE(fail_only_erases) && !is_erase)
		return (struct outcome){ WHOLE, 0 };
	if (is_due(&fail_after))
		atomic_set(&burst_left, READ_ONCE(fail_count));
	if (atomic_dec_if_positive(&burst_left) >= 0 || weak_block_fails(block))
		return (struct outcome){ READ_ONCE(fail_leaves), -READ_ONCE(fail_errno) };
	return (struct outcome){ WHOLE, 0 };
}

/* Counts one read, and gives its error. */
int fault_read_error(void)
{
	return atomic_dec_if_positive(&failing_reads) >= 0 ? -READ_ONCE(fail_errno) : 0;
}

bool fault_calls_bad(u32 block)
{
	return is_listed(called_bad, block);
}

/* If a mark will not reach the chip, keeps it in memory, as Linux's table of bad blocks does. */
bool fault_loses_mark(u32 block)
{
	if (READ_ONCE(marks_last) && !READ_ONCE(write_protected))
		return false;
	if (block < LISTED_BLOCKS)
		set_bit(block, called_bad);
	return true;
}

bool fault_fades(u32 block)
{
	return is_listed(fading_blocks, block);
}

bool fault_hides_ecc(void)
{
	return READ_ONCE(hide_ecc);
}

void fault_delay_erase(void)
{
	unsigned int ms = READ_ONCE(erase_ms);

	if (ms)
		msleep(ms);
}

void fault_note_erased(u32 block)
{
	if (block < LISTED_BLOCKS)
		clear_bit(block, fading_blocks);
}
