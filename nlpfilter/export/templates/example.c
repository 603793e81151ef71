/* Build it with: cc -O2 example.c $name.c -lm */
#include <stdio.h>
#include <string.h>

#include "$name.h"

static ${name}_work work;
static double x[${NAME}_N_VARIABLES], params[$params_room];

static int solve_and_report(const char *how) {
  ${name}_info info;
  int status = ${name}_solve(&work, params, x, &info);
  printf("%s: %s after %d iterations, objective %.10g\n", how, ${name}_status_name(status),
         info.iterations, info.objective);
  return status;
}

int main(void) {
  memcpy(x, ${name}_default_x, sizeof x);
  memcpy(params, ${name}_default_params, sizeof params);
  int status = solve_and_report("cold");
  for (int i = 0; i < ${NAME}_N_VARIABLES && i < 10; i++) printf("x[%d] = %.10g\n", i, x[i]);

  /* Change the params here. The next solve goes on from this one, within a budget. */
  ${name}_set_start(&work, ${NAME}_WARM);
  ${name}_set_max_iter(&work, 20);
  solve_and_report("warm");
  return status != ${NAME}_SOLVED;
}
