// SPDX-License-Identifier: GPL-2.0
/*
 * Samples the call stack at a fixed period of the guest's clock, which counts instructions.
 * debugfs has the result in meter_samples: DEPTH addresses each, innermost first, then zeros.
 */
#include <linux/debugfs.h>
#include <linux/hrtimer.h>
#include <linux/module.h>
#include <linux/stacktrace.h>
#include <linux/version.h>
#include <linux/vmalloc.h>
#include <asm/irq_regs.h>

#include "meter.h"

#define DEPTH 64
#define MOST_SAMPLES 16384
#define FIRST_PERIOD_NS 20011
/* The frames of the timer's interrupt. */
#define MOST_OWN_FRAMES 16

typedef unsigned long sample[DEPTH];

static sample *samples;
static struct debugfs_blob_wrapper blob;
static struct hrtimer timer;
static unsigned int period_ns;
module_param(period_ns, uint, 0444);
MODULE_PARM_DESC(period_ns, "The instructions that one sample stands for");

/* User space is one frame, at address 1. */
static void record(sample to, struct pt_regs *regs)
{
	static unsigned long frames[DEPTH + MOST_OWN_FRAMES];
	unsigned int count = stack_trace_save(frames, ARRAY_SIZE(frames), 0), first = 0;

	memset(to, 0, sizeof(sample));
	to[0] = user_mode(regs) ? 1 : instruction_pointer(regs);
	while (first < count && frames[first] != to[0])
		first++;
	memcpy(to, frames + first, min(count - first, DEPTH) * sizeof(*frames));
}

static enum hrtimer_restart tick(struct hrtimer *timer)
{
	size_t count = blob.size / sizeof(sample);

	if (count == MOST_SAMPLES) {
		count /= 2;
		for (size_t index = 1; index < count; index++)
			memcpy(samples[index], samples[2 * index], sizeof(sample));
		period_ns *= 2;
	}
	if (!is_idle_task(current) && current != in_driver && get_irq_regs())
		record(samples[count++], get_irq_regs());
	blob.size = count * sizeof(sample);
	/* From now, so that a sample's own instructions do not count. */
	hrtimer_set_expires(timer, ktime_add_ns(ktime_get(), period_ns));
	return HRTIMER_RESTART;
}

static int set_sampling(const char *text, const struct kernel_param *param)
{
	bool wanted;

	if (kstrtobool(text, &wanted))
		return -EINVAL;
	hrtimer_cancel(&timer);
	if (!wanted)
		return 0;
	samples = samples ?: vmalloc_array(MOST_SAMPLES, sizeof(sample));
	if (!samples)
		return -ENOMEM;
	blob = (struct debugfs_blob_wrapper){ .data = samples };
	period_ns = FIRST_PERIOD_NS;
	hrtimer_start(&timer, period_ns, HRTIMER_MODE_REL);
	return 0;
}

static const struct kernel_param_ops sampling_ops = { .set = set_sampling };
module_param_cb(sampling, &sampling_ops, NULL, 0200);
MODULE_PARM_DESC(sampling, "1 starts afresh, and 0 stops");

void samples_init(void)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 13, 0)
	hrtimer_setup(&timer, tick, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
#else
	hrtimer_init(&timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
	timer.function = tick;
#endif
	debugfs_create_blob("meter_samples", 0400, NULL, &blob);
}
