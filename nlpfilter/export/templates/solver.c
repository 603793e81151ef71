/* nlpfilter's method, printed for one problem. $name.h tells how to use it. */
#include "$name.h"

#include <math.h>
#include <string.h>

$program

/* The work array holds the three settings, the record of the last solve, and then scratch. */
static double *settings(void *work) {
  return (double *)(void *)((u8 *)work + (8 - (size_t)work % 8) % 8);
}

const double ${name}_default_x[$variables] = $default_x;
const double ${name}_default_params[$params_room] = $default_params;

size_t ${name}_work_size(void) { return ${NAME}_WORK_SIZE; }

int ${name}_solve(void *work, const double *params, double *x, ${name}_info *info) {
  double *kept = settings(work), *last = kept + 3;
  run(kept + $kept, x, params ? params : ${name}_default_params, kept, last, x, last);
  int status = (int)last[$at_status];
  if (info) {
    info->status = status;
    info->iterations = (int)last[$at_iterations];
    info->evaluations = (int)last[$at_evaluations];
    info->objective = last[$at_objective];
    info->violation = last[$at_violation];
    info->mu = last[$at_mu];
    info->multipliers = last + $at_multipliers;
    info->bound_multipliers = last + $at_bound_multipliers;
    info->constraint_values = last + $at_constraint_values;
    info->certificate = ${certificate}NULL;
    info->objectives = last + $at_objective;
  }
  return status;
}

void ${name}_set_max_iter(void *work, int max_iter) {
  settings(work)[0] = max_iter < 0 ? 0.0 : max_iter + 1.0;
}

void ${name}_set_tol(void *work, double tol) { settings(work)[1] = tol < HUGE_VAL ? tol : 0.0; }

void ${name}_set_start(void *work, int start) {
  settings(work)[2] = start < 0 || start > $last_start ? 0 : start;
}

const char *${name}_status_name(int status) {
  switch (status) {
$status_names
  default: return "UNKNOWN";
  }
}

const char *${name}_description(void) { return $description; }
