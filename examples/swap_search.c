/* A robustz program: from a start, swap one pair at a time for the best free one within the limits.
 *
 *   cc -O2 -o swap_search swap_search.c -lm
 *   robustz check-solver "cmd:./swap_search {instance} {n} {sense} {start} {limits}"
 *
 * Without {start} and {limits} it finds a start of its own, and is given no instance with limits.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    char kind[16];
    int width;
    double low, high, total; /* the bounds on the sum over the matching, and that sum */
    double *values;          /* the treated units' and then the controls'; or each pair's */
} Limit;

int treated, controls, pairs, n, limits;
int *t, *c, *first; /* each pair's units, and each treated unit's first pair */
double *d;          /* each pair's difference, signed so that Z is to be maximised */
int *of_t, *of_c;   /* each unit's pair in the matching, or -1 */
int *seen;
Limit *limit;

void *array(int count, size_t size, int byte) { return memset(malloc(count * size + 1), byte, count * size); }

double *read_numbers(FILE *file, int count) {
    double *numbers = array(count, sizeof *numbers, 0);
    for (int i = 0; i < count; i++)
        if (fscanf(file, "%lf", &numbers[i]) != 1) exit(2);
    return numbers;
}

void read_limit(FILE *file, Limit *l) {
    int factors;
    if (fscanf(file, "%15s %d %d%*[^\n]", l->kind, &l->width, &factors) != 3) exit(2);
    double *bounds = read_numbers(file, 2 + factors);
    l->low = n * bounds[0], l->high = n * bounds[1];
    if (factors && isfinite(l->high)) l->high *= bounds[2 + n];
    l->values = read_numbers(file, strcmp(l->kind, "listed") ? (treated + controls) * l->width : pairs);
}

void read_instance(FILE *file, double sign) {
    if (!file || fscanf(file, "%d %d %d", &treated, &controls, &pairs) != 3) exit(2);
    double *y = read_numbers(file, treated + controls);
    t = array(pairs, sizeof *t, 0), c = array(pairs, sizeof *c, 0), d = array(pairs, sizeof *d, 0);
    first = array(treated + 1, sizeof *first, 0);
    for (int k = 0; k < pairs; k++) { /* they are sorted by treated unit */
        if (fscanf(file, "%d %d", &t[k], &c[k]) != 2) exit(2);
        d[k] = sign * (y[t[k]] - y[treated + c[k]]), first[t[k] + 1]++;
    }
    for (int i = 0; i < treated; i++) first[i + 1] += first[i];
    if (fscanf(file, " limits %d", &limits) != 1) limits = 0;
    limit = array(limits, sizeof *limit, 0);
    for (int m = 0; m < limits; m++) read_limit(file, &limit[m]);
}

/* The number that a limit gives pair k. */
double value(const Limit *l, int k) {
    if (l->kind[0] == 'l') return l->values[k];
    const double *a = l->values + t[k] * l->width, *b = l->values + (treated + c[k]) * l->width;
    if (l->kind[0] == 'i') return *a - *b;
    double squares = 0;
    for (int axis = 0; axis < l->width; axis++) squares += (a[axis] - b[axis]) * (a[axis] - b[axis]);
    return sqrt(squares);
}

int fits(int k) {
    for (Limit *l = limit; l < limit + limits; l++) {
        double total = l->total + value(l, k);
        if (total < l->low || total > l->high) return 0;
    }
    return 1;
}

double s, q; /* the sum of the matching's differences, and of their squares */

/* Put pair k into the matching if way is 1, or take it out if way is -1. */
void change(int k, int way) {
    of_t[t[k]] = of_c[c[k]] = way > 0 ? k : -1;
    s += way * d[k], q = fmax(q + way * d[k] * d[k], 0);
    for (Limit *l = limit; l < limit + limits; l++) l->total += way * value(l, k);
}

/* Give unit i a control: a free one, or else one whose holder can move on. */
int augment(int i, int search) {
    seen[i] = search;
    for (int evict = 0; evict < 2; evict++)
        for (int k = first[i]; k < first[i + 1]; k++) {
            int held = of_c[c[k]];
            if (held < 0 || (evict && seen[t[held]] != search && augment(t[held], search))) {
                of_t[i] = of_c[c[k]] = k;
                return 1;
            }
        }
    return 0;
}

void read_start(FILE *file) {
    for (int slot = 0, i, j; slot < n; slot++) {
        if (!file || fscanf(file, "%d %d", &i, &j) != 2) exit(2);
        for (of_t[i] = first[i]; c[of_t[i]] != j;) of_t[i]++;
    }
}

void report(const int *chosen) {
    for (int slot = 0; slot < n; slot++) printf("%d %d ", t[chosen[slot]], c[chosen[slot]]);
    printf("\n");
    fflush(stdout); /* or it would count only when the buffer is full */
}

int main(int count, char **words) {
    if (count < 4) return 2;
    n = atoi(words[2]);
    read_instance(fopen(words[1], "r"), strcmp(words[3], "max") ? -1 : 1);
    of_t = array(treated, sizeof *of_t, -1), of_c = array(controls, sizeof *of_c, -1);
    seen = array(treated, sizeof *seen, -1);
    if (count > 4) read_start(fopen(words[4], "r"));
    else for (int i = 0, size = 0; size < n; i++) size += augment(i, i);

    int *chosen = array(n, sizeof *chosen, 0);
    for (int i = 0, slot = 0; i < treated; i++)
        if (of_t[i] >= 0) change(chosen[slot++] = of_t[i], 1);
    report(chosen);

    for (int slot = 0, idle = 0; idle < n; slot = (slot + 1) % n) {
        int old = chosen[slot], best = old;
        double most = s / sqrt(q + 1e-300) + 1e-9; /* Z rises with S / sqrt(Q) */
        change(old, -1);
        for (int i = 0; i < treated; i++)
            for (int k = first[i]; of_t[i] < 0 && k < first[i + 1]; k++) {
                if (of_c[c[k]] >= 0) continue;
                double ratio = (s + d[k]) / sqrt(q + d[k] * d[k] + 1e-300);
                if (ratio > most && fits(k)) most = ratio, best = k;
            }
        change(chosen[slot] = best, 1);
        idle = best == old ? idle + 1 : 0;
        if (!idle) report(chosen);
    }
    return 0;
}
