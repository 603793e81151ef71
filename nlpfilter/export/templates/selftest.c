/* Compares the solver, as this compiler has built it, with the answer that Python found.
   Build it with: cc -O2 $name-selftest.c $name.c -lm */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "$name.h"

/* -1 if Python reached no firm verdict. */
static const int stored_status = $status;
/* The objective and x of a solution, and the difference allowed, relative to 1 + the value. */
static const double stored[1 + ${NAME}_N_VARIABLES] = $values;
static const double allowed = $allowed;

static ${name}_work work;
static ${name}_info info;
static double x[${NAME}_N_VARIABLES], params[$params_room];
static int failures;

static void check(const char *what, int holds) {
  printf("%s: %s (%s, %d iterations, objective %.10g)\n", holds ? "ok" : "FAILED", what,
         ${name}_status_name(info.status), info.iterations, info.objective);
  failures += !holds;
}

static void reset(void) {
  memcpy(x, ${name}_default_x, sizeof x);
  memcpy(params, ${name}_default_params, sizeof params);
}

static int gives_the_stored_answer(void) {
  int status = ${name}_solve(&work, params, x, &info);
  for (int i = 0; stored_status == ${NAME}_SOLVED && i <= ${NAME}_N_VARIABLES; i++) {
    double difference = (i ? x[i - 1] : info.objective) - stored[i];
    if (!(fabs(difference) <= allowed * (1 + fabs(stored[i])))) return 0;
  }
  return stored_status < 0 || status == stored_status;
}

int main(void) {
  if (stored_status < 0) printf("note: Python did not solve this problem, so no answer is stored\n");
  reset();
  check("a cold start", gives_the_stored_answer());

  ${name}_set_start(&work, ${NAME}_WARM);
  if (stored_status == ${NAME}_SOLVED) {
    check("a warm start", ${name}_solve(&work, params, x, &info) == ${NAME}_SOLVED);
  }

  reset();
  *(${NAME}_N_PARAMS > 0 ? params : x) = NAN;
  check("NaN is refused", ${name}_solve(&work, params, x, &info) == ${NAME}_EVALUATION_ERROR);
  reset();
  check("the solve after that", gives_the_stored_answer());

  reset();
  ${name}_set_start(&work, ${NAME}_COLD);
  ${name}_set_max_iter(&work, 1);
  ${name}_solve(&work, params, x, &info);
  check("a limit of one iteration", info.iterations <= 1);
  return failures != 0;
}
