// SPDX-License-Identifier: GPL-2.0
/* Locks up the CPU that loads it, to see what the kernel's detectors make of that. */

#include <linux/irqflags.h>
#include <linux/module.h>

static bool hard;
module_param(hard, bool, 0);
MODULE_PARM_DESC(hard, "Turn interrupts off first");

static int __init lock_up(void)
{
	if (hard)
		local_irq_disable();
	for (;;)
		cpu_relax();
	return 0;
}
module_init(lock_up);

MODULE_DESCRIPTION("A lockup on request, for tests");
MODULE_LICENSE("GPL");
