// Screening a level that was mined here: limits, ratios, column maxima, and the few groups that go back to the host.
//
// These ratios are the statistics of scan/statistics, rounded differently. So they only choose, with a margin, what
// the host computes again from the groups' members.

constexpr double SLACK = 1e-5;  // relative and absolute
constexpr double TINY = 1e-300;
constexpr Long PROBES = 8;   // rows of a level
constexpr Long RECENT = 16;  // tables remembered for a column

__device__ inline double below(double score) { return score * (1 - SLACK) - SLACK; }

struct Model {
    Long sign;             // of the differences that count; 0 for both
    const Long* totals;    // for classes, by channel
    const double* shares;  // with strata: (people, channels), what they predict
    double mean;           // for scores
    double variance;
};

struct Screen {
    double floor;           // a lower score changes no maximum
    double critical;        // an observed score of this or more may be significant
    double probe_ratio;     // a probed row reports every ratio above this, for the host to check
    const double* bonuses;  // by band of sizes
    double* expected;       // (rows, channels), for classes
    const double* piece_expected;  // (pieces, channels), with strata
    Bits* maxima;           // by column; doubles of zero or more are ordered as their bits are
    Bits* first_cell_best;  // for visits, of which only the best observed group of each first cell is listed
    Bits* recent;           // (columns, RECENT), zeroed: tables that have been recorded
    int* entries;           // (room, 2): row, column
    double* ratios;
    Long room;
    Bits* used;  // counts on beyond `room`, which tells the caller to try again with more
};

__device__ inline Long size_of(const Level& level, Long row) { return level.offsets[row + 1] - level.offsets[row]; }

__device__ inline bool is_group(const Holdings& holdings, const Level& level, Long row) {
    return level.patterns[row * holdings.width] != holdings.padding;
}

// Evenly spread, and the last row is one of them.
__device__ inline bool is_probed(const Level& level, Long row) {
    const Word rows = upper_count(*level.made);
    return (rows - 1 - (Word)row) % (rows / (Word)PROBES + 1) == 0;
}

__device__ inline double bonus_of(const Level& level, const Screen& screen, Long row) {
    return screen.bonuses[bit_length(size_of(level, row))];
}

__device__ inline double least_ratio(const Level& level, const Screen& screen, Long row) {
    const double least = screen.floor - bonus_of(level, screen, row);
    return below(is_probed(level, row) ? fmin(least, screen.probe_ratio) : least);
}

// Raises a maximum, and says whether the score is near it.
__device__ inline bool leads(Bits* maximum, double score, bool raise) {
    return score >= below(__longlong_as_double(atomicMax(maximum, raise ? (Bits)__double_as_longlong(score) : 0ull)));
}

// `table` holds all that decides the ratio, or is 0 if that does not fit. Where people are alone in their cells most
// entries tie, and a permutation needs only one of each table.
__device__ inline void record(
    const Holdings& holdings, const Level& level, const Screen& screen, Long row, Long column, double ratio,
    Bits table) {
    if (ratio < least_ratio(level, screen, row)) return;
    const double score = ratio + bonus_of(level, screen, row);
    const bool positive = ratio > SLACK;  // else the host may find 0, which gets no bonus
    bool matters = leads(screen.maxima + column, score, positive) || (column == 0 && score >= screen.critical);
    if (matters && column == 0 && screen.first_cell_best) {
        matters = leads(screen.first_cell_best + level.patterns[row * holdings.width], score, positive);
    }
    if (matters && column != 0 && table != 0) {
        matters = atomicExch(screen.recent + column * RECENT + first_bucket(table, RECENT), table) != table;
    }
    if (!matters && !(ratio >= screen.probe_ratio && is_probed(level, row))) return;
    const Long place = atomicAdd(screen.used, 1ull);
    if (place >= screen.room) return;
    screen.entries[2 * place] = row;
    screen.entries[2 * place + 1] = column;
    screen.ratios[place] = ratio;
}

// One class's part of the ratio: never negative, and convex in the count.
__device__ inline double class_term(double count, double expected, double total) {
    const double inside = count > 0 ? count * log(count / fmax(expected, TINY)) : 0.0, rest = total - count;
    return inside + (rest > 0 ? rest * log(rest / fmax(total - expected, TINY)) : 0.0);
}

// The part of the ratio that a channel's count decides. With two classes, that is all of it.
__device__ inline double channel_term(const Labels& labels, Long size, Long count, double expected, Long total) {
    double term = class_term(count, expected, total);
    if (labels.channels == 1) term += class_term(size - count, size - expected, labels.people - total);
    return term;
}

// Bisects between a count that is not notable, `near` the expected one, and one that is notable or impossible.
__device__ inline Long first_notable(
    const Labels& labels, Long size, double expected, Long total, double least, Long near, Long far) {
    while (far - near > 1 || near - far > 1) {
        const Long count = (near + far) / 2;
        if (channel_term(labels, size, count, expected, total) >= least) far = count;
        else near = count;
    }
    return far;
}

__device__ inline double sum_shares(const Labels& labels, const Model& model, const int* members, Long size, Long channel) {
    double sum = 0;
    for (Long at = 0; at < size; ++at) sum += model.shares[members[at] * labels.channels + channel];
    return sum;
}

extern "C" __global__ void expect_pieces(Groups groups, Labels labels, Model model, double* piece_expected) {
    for_each_piece(groups, labels.channels, [&](Long piece, Long channel, Long, const int* members, Long size) {
        piece_expected[piece * labels.channels + channel] = sum_shares(labels, model, members, size, channel);
    });
}

__device__ inline double expected_count(
    const Groups& groups, const Labels& labels, const Model& model, const Screen& screen, Long row, Long channel) {
    const Long size = size_of(groups, row);
    if (!model.shares) return (double)size * model.totals[channel] / labels.people;
    if (!is_large(groups, row)) return sum_shares(labels, model, groups.members + groups.offsets[row], size, channel);
    double sum = 0;
    for (Long piece = first_piece(groups, row); piece < first_piece(groups, row + 1); ++piece) {
        sum += screen.piece_expected[piece * labels.channels + channel];
    }
    return sum;
}

// The ratio is a sum of one term a class, so some class must reach its share of the least ratio.
extern "C" __global__ void limit_classes(
    Holdings holdings, Level level, Labels labels, Model model, Screen screen, Limits limits) {
    FOR_EACH(item, upper_count(*level.made) * labels.channels) {
        const Long row = item / labels.channels, channel = item % labels.channels;
        const Long size = size_of(level, row), total = model.totals[channel];
        limits.low[item] = -1;
        limits.high[item] = size + 1;
        if (!is_group(holdings, level, row)) continue;
        const Groups groups{level.made, level.offsets, level.members};
        const double expected = expected_count(groups, labels, model, screen, row, channel);
        screen.expected[item] = expected;

        double least = least_ratio(level, screen, row);
        if (labels.channels > 1) least *= (1 - (double)total / labels.people) / (labels.channels - 1);
        const Long too_few = greater(size - (labels.people - total), 0) - 1, too_many = lesser(size, total) + 1;
        if (model.sign <= 0) {
            const Long near = lesser((Long)ceil(expected), too_many);
            limits.low[item] = first_notable(labels, size, expected, total, least, near, too_few);
        }
        if (model.sign >= 0) {
            const Long near = greater((Long)floor(expected), too_few);
            limits.high[item] = first_notable(labels, size, expected, total, least, near, too_many);
        }
    }
}

struct ClassJudge {
    const Holdings& holdings;
    const Level& level;
    const Labels& labels;
    const Model& model;
    const Screen& screen;

    template <class Sums>
    __device__ void operator()(Long row, Long column, Sums sums) const {
        const Long size = size_of(level, row);
        const double* expected = screen.expected + row * labels.channels;
        const double noise = model.shares ? 0.5e-10 * size : 0.25 / labels.people;  // the host finds no difference here
        bool differs = false;
        double bound = 0;  // Pearson's statistic is never below the ratio, and spares most entries their logarithms
        for (Long channel = 0; channel < labels.channels; ++channel) {
            const double excess = sums(channel) - expected[channel], total = model.totals[channel];
            differs |= (model.sign ? excess * model.sign : fabs(excess)) > noise;
            bound += excess * excess * total / fmax(expected[channel] * (total - expected[channel]), TINY);
        }
        if (!differs || (labels.channels > 1 && bound < least_ratio(level, screen, row))) return;
        double ratio = 0;
        const int digits = bit_length(size);
        Bits table = size;  // its leading 1 says how many digits each count has
        for (Long channel = 0; channel < labels.channels; ++channel) {
            table = table << digits | sums(channel);
            ratio += channel_term(labels, size, sums(channel), expected[channel], model.totals[channel]);
        }
        const bool fits = !model.shares && digits * (1 + labels.channels) <= 64;
        record(holdings, level, screen, row, column, fmax(ratio, 0.0), fits ? table : 0);
    }
};

extern "C" __global__ void screen_classes(
    Holdings holdings, Level level, Labels labels, Model model, Screen screen, Limits limits, Pieces pieces, Word* spare) {
    const Groups groups{level.made, level.offsets, level.members};
    multiply_classes(groups, limits, labels, pieces, spare, ClassJudge{holdings, level, labels, model, screen});
}

// The variance of a group's sum, over the share of the scores' variance that the sum explains.
__device__ inline double spread_of(const Labels& labels, const Model& model, Long size) {
    return (double)size * (labels.people - size) * model.variance;
}

extern "C" __global__ void limit_scores(
    Holdings holdings, Level level, Labels labels, Model model, Screen screen, Limits limits) {
    FOR_EACH(row, upper_count(*level.made)) {
        const Long size = size_of(level, row);
        const double explained = -expm1(-2 * fmax(least_ratio(level, screen, row), 0.0) / labels.people) * (1 - 1e-9);
        // The mean is under half a unit, so one unit a person covers it.
        const Long least = greater((Long)sqrt(explained * spread_of(labels, model, size)) - size, 1);
        const bool wanted = is_group(holdings, level, row);
        limits.low[row] = wanted && model.sign <= 0 ? -least : -NEVER;
        limits.high[row] = wanted && model.sign >= 0 ? least : NEVER;
    }
}

struct ScoreJudge {
    const Holdings& holdings;
    const Level& level;
    const Labels& labels;
    const Model& model;
    const Screen& screen;

    template <class Sums>
    __device__ void operator()(Long row, Long column, Sums sums) const {
        const Long size = size_of(level, row);
        const double excess = sums(0) - size * model.mean;
        if ((model.sign ? excess * model.sign : fabs(excess)) <= size) return;  // only rounding
        const double explained = fmin(excess * excess / spread_of(labels, model, size), 1 - 1e-12);
        const Bits table = size < 1 << 9 ? (Bits)sums(0) << 9 | size : 0;  // a sum has 53 bits and a sign
        record(holdings, level, screen, row, column, -0.5 * labels.people * log1p(-explained), table);
    }
};

extern "C" __global__ void screen_scores(
    Holdings holdings, Level level, Labels labels, Model model, Screen screen, Limits limits, Pieces pieces) {
    const Groups groups{level.made, level.offsets, level.members};
    multiply_scores(groups, limits, labels, pieces, ScoreJudge{holdings, level, labels, model, screen});
}

constexpr Word NOTABLE = 1, PROBED = 2, SAMPLED = 4;  // why a row goes back

struct Selection {
    Word* reasons;  // by row, zeroed
    Bits* places;   // by row: two counts, of the rows and members that go back before it
    Bits* rows;     // two counts: the rows and members that go back
    int* kept;      // positions of the screen's entries
    Bits* entries;  // how many are kept
};

// Most recorded entries led their column only for a while.
extern "C" __global__ void select_entries(Level level, Screen screen, Selection selection) {
    FOR_EACH(at, lesser(*screen.used, screen.room)) {
        const Long row = screen.entries[2 * at], column = screen.entries[2 * at + 1];
        const double ratio = screen.ratios[at], score = ratio + bonus_of(level, screen, row);
        if (score >= below(__longlong_as_double(screen.maxima[column])) || (column == 0 && score >= screen.critical) ||
            (ratio >= screen.probe_ratio && is_probed(level, row))) {
            selection.kept[atomicAdd(selection.entries, 1ull)] = at;
            atomicOr(selection.reasons + row, NOTABLE);
        }
    }
}

// The host mines again the patterns that hold the sampled top cell, or that begin with the sampled visited cell.
extern "C" __global__ void select_rows(Holdings holdings, Level level, Long sampled_cell, Selection selection) {
    FOR_EACH(row, upper_count(*level.made)) {
        if (!is_group(holdings, level, row)) continue;
        Word reasons = selection.reasons[row] | (is_probed(level, row) ? PROBED : 0);
        for (Long position = 0; position < (holdings.offsets ? 1 : holdings.width); ++position) {
            if (level.patterns[row * holdings.width + position] == sampled_cell) reasons |= SAMPLED;
        }
        selection.reasons[row] = reasons;
        if (reasons) selection.places[row] = atomicAdd(selection.rows, two_counts(1, size_of(level, row)));
    }
}

struct Parcel {      // the selection, packed
    Long first_row;  // the number that its first row gets
    int* rows;       // (rows, 2 + width): size, reasons, pattern
    Long* members;   // two counts, row and person, so that one sort orders every row
    int* entries;    // (entries, 2): row, column
    double* ratios;
};

extern "C" __global__ void pack_selection(
    Holdings holdings, Level level, Screen screen, Selection selection, Parcel parcel) {
    FOR_EACH(member, lower_count(*level.made)) {
        const Long row = level.row_of[member];
        if (!selection.reasons[row]) continue;
        const Long packed = upper_count(selection.places[row]), position = member - level.offsets[row];
        const Long place = lower_count(selection.places[row]) + position;
        parcel.members[place] = two_counts(parcel.first_row + packed, level.members[member]);
        if (position > 0) continue;
        int* about = parcel.rows + packed * (2 + holdings.width);
        about[0] = size_of(level, row);
        about[1] = selection.reasons[row];
        for (Long at = 0; at < holdings.width; ++at) about[2 + at] = level.patterns[row * holdings.width + at];
    }
    FOR_EACH(entry, *selection.entries) {
        const Long at = selection.kept[entry];
        parcel.entries[2 * entry] = parcel.first_row + upper_count(selection.places[screen.entries[2 * at]]);
        parcel.entries[2 * entry + 1] = screen.entries[2 * at + 1];
        parcel.ratios[entry] = screen.ratios[at];
    }
}
