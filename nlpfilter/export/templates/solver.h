/* A solver for $title.

   It uses no heap, no input or output, no recursion and no mutable global. Threads may solve at the
   same time, each with a work array of its own. Link with -lm, and never use -ffast-math. */
#ifndef ${NAME}_H_INCLUDED
#define ${NAME}_H_INCLUDED

#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_N_VARIABLES $variables
#define ${NAME}_N_PARAMS $params
#define ${NAME}_N_ROWS $rows
#define ${NAME}_WORK_SIZE $work /* bytes */

/* All arrays are flat, and the last index runs fastest. Each macro tells where a part starts. */

/* The variables, in x and in the multipliers of the bounds. */
$variable_layout

/* The parameters. Integers and flags are passed as doubles too. */
$param_layout

/* The constraints, in their values and their multipliers. */
$row_layout

enum ${name}_status {
$statuses
};

enum ${name}_start {
$starts
};

/* All the solver's memory. Zero it before the first solve, as `static ${name}_work work;` does. */
typedef struct ${name}_work {
  double opaque[${NAME}_WORK_SIZE / 8];
} ${name}_work;

/* The arrays lie in the work array, and hold until its next solve. At a solution,
   grad f + J' multipliers + bound_multipliers = 0, where f is the objective to be minimized. */
typedef struct ${name}_info {
  int status;
  int iterations;
  int evaluations;
  double objective;
  double violation; /* The most by which a row misses its limits. */
  double mu;        /* The last barrier parameter. */
  const double *multipliers;       /* ${NAME}_N_ROWS */
  const double *bound_multipliers; /* ${NAME}_N_VARIABLES */
  const double *constraint_values; /* ${NAME}_N_ROWS */
  /* NULL, unless the conic method has a proof. If unbounded, it is a ray. If infeasible, it is the
     multipliers of the rows, and then of the bounds if the problem is no ConeProblem. */
  const double *certificate;
  /* For a game, each player's objective, by sorted name. The first is `objective`. */
  const double *objectives;
} ${name}_info;

/* The start and the parameters that the problem was exported with. */
extern const double ${name}_default_x[$variables];
extern const double ${name}_default_params[$params_room];

/* ${NAME}_WORK_SIZE. */
size_t ${name}_work_size(void);

/* Returns a status. x is the start, and then the best point found; after NaN in x or in params, it
   stays as it was. info may be NULL, and params may be NULL for the defaults. */
int ${name}_solve(void *work, const double *params, double *x, ${name}_info *info);

/* Settings stay in the work array, for all later solves. */
void ${name}_set_max_iter(void *work, int max_iter); /* Negative for the default, $max_iter. */
void ${name}_set_tol(void *work, double tol);        /* 0 for the default, $tol. */
void ${name}_set_start(void *work, int start);       /* With no last solve to use, it is cold. */

/* Such as "SOLVED". */
const char *${name}_status_name(int status);

/* A line of JSON, by which nlpfilter.export.load knows the library. */
const char *${name}_description(void);

#ifdef __cplusplus
}
#endif

#endif
