/* SPDX-License-Identifier: GPL-2.0 */
/* Calls that a worker makes on its own stack, for a task that waits. helpers.c includes this. */

/* How a task may allocate and is throttled, as a loop device's worker sets it. */
#define INHERITED_FLAGS (PF_MEMALLOC | PF_MEMALLOC_NOIO | PF_MEMALLOC_NOFS | PF_LOCAL_THROTTLE)

struct deputed_call {
	struct work_struct work;
	struct completion done;
	struct list_head link;
	struct task_struct *worker, *caller, *principal;
	const struct cred *cred;
	unsigned int flags;
	void (*function)(void *);
	void *argument;
};

static DEFINE_SPINLOCK(running_calls_lock);
static LIST_HEAD(running_calls);

/* The countdown of /proc/self/fail-nth goes with a call, and what is left of it comes back. */
static void swap_injected_fault(struct task_struct *caller)
{
#ifdef CONFIG_FAULT_INJECTION
	swap(current->fail_nth, caller->fail_nth);
#endif
}

static void make_deputed_call(struct work_struct *work)
{
	struct deputed_call *call = container_of(work, struct deputed_call, work);
	const struct cred *own = override_creds(call->cred);
	unsigned int added = memalloc_flags_save(call->flags);

	call->worker = current;
	scoped_guard(spinlock, &running_calls_lock)
		list_add(&call->link, &running_calls);
	swap_injected_fault(call->caller);
	call->function(call->argument);
	swap_injected_fault(call->caller);
	scoped_guard(spinlock, &running_calls_lock)
		list_del(&call->link);
	memalloc_flags_restore(added);
	revert_creds(own);
	complete(&call->done);
}

/* The task that waits for the current one's call, or else the current one. */
static struct task_struct *principal(void)
{
	struct deputed_call *call;

	if (current->flags & PF_WQ_WORKER) {
		guard(spinlock)(&running_calls_lock);
		list_for_each_entry(call, &running_calls, link)
			if (call->worker == current)
				return call->principal;
	}
	return current;
}

void glintfs_call_on_workqueue(struct workqueue_struct *queue, void (*function)(void *), void *argument)
{
	struct deputed_call call = {
		.caller = current,
		.principal = principal(),
		.cred = current_cred(),
		.flags = current->flags & INHERITED_FLAGS,
		.function = function,
		.argument = argument,
	};

	init_completion(&call.done);
	/* Nothing flushes the work. As one lock, it would tie each queue to those that its calls destroy. */
	INIT_WORK_ONSTACK_KEY(&call.work, make_deputed_call, &__lockdep_no_validate__);
	queue_work(queue, &call.work);
	/* A call can erase for minutes. Waking keeps this task from counting as hung; the worker still can. */
	while (!wait_for_completion_timeout(&call.done, HZ / 2))
		;
	destroy_work_on_stack(&call.work);
}

struct workqueue_struct *glintfs_alloc_reclaim_workqueue(void) { return alloc_workqueue("glintfs-stack", WQ_UNBOUND | WQ_MEM_RECLAIM, 0); }
size_t glintfs_stack_left(void) { return (char *)__builtin_frame_address(0) - (char *)end_of_stack(current); }
bool glintfs_fatal_signal_pending(void) { return fatal_signal_pending(principal()); }
