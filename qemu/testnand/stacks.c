// SPDX-License-Identifier: GPL-2.0
/*
 * Linux reports the depth that a stack has reached only when its task ends, and workers seldom do.
 */
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/sched/task_stack.h>
#include <linux/string.h>

/* A new stack is all zeros, but for the mark at its end. */
static size_t bytes_left(struct task_struct *task)
{
	const u8 *end = READ_ONCE(task->stack), *used;

	used = end ? memchr_inv(end + sizeof(long), 0, THREAD_SIZE - sizeof(long)) : NULL;
	return used ? used - end : THREAD_SIZE;
}

static int report_stacks(const char *value, const struct kernel_param *param)
{
	struct task_struct *process, *task, *deepest = current;

	guard(rcu)();
	for_each_process_thread(process, task)
		if (bytes_left(task) < bytes_left(deepest))
			deepest = task;
	pr_info("%s (%d) used greatest stack depth: %zu bytes left\n",
		deepest->comm, deepest->pid, bytes_left(deepest));
	return 0;
}
module_param_call(report_stacks, report_stacks, NULL, NULL, 0200);
MODULE_PARM_DESC(report_stacks, "A write logs the deepest stack of any living task");
