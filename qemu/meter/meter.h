/* SPDX-License-Identifier: GPL-2.0 */
#ifndef METER_H
#define METER_H

#include <linux/sched.h>

/* The task that is in the chip's driver, whose work no figure includes. */
extern struct task_struct *in_driver;

void samples_init(void);

#endif
