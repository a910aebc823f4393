/* The model's rules. */
#include "tests/concurrency/model.h"

#include "tests/support/suite.h"

struct model model;

static int object_of(int unit)
{
    if (unit < OBJECTS)
        return unit;
    if (unit >= ELEMENT && unit <= TAIL)
        return unit < HEAD ? BAG : QUEUE;
    return STAFF;
}

static uint64_t objects_of(uint64_t units)
{
    uint64_t objects = 0;

    for (int unit = 0; unit < UNITS; unit++)
        objects |= (units >> unit & 1) << object_of(unit);
    return objects;
}

/* An index is no part of its collection's state. */
uint64_t model_units_of(int object)
{
    uint64_t units = 0;

    for (int unit = 0; unit < BY_PAY; unit++)
        units |= (uint64_t)(object_of(unit) == object) << unit;
    return units;
}

static void append(char *text, const char *more)
{
    memcpy(text + strlen(text), more, strlen(more) + 1);
}

static void drop_first(char *text)
{
    memmove(text, text + 1, strlen(text));
}

/* Returns the units whose floors did not hold. */
static uint64_t replay(const struct session *session, struct world *world)
{
    uint64_t below_floor = 0;

    for (const struct effect *effect = session->effects; effect < session->effects + session->effect_count;
         effect++) {
        int64_t *value = &world->at[effect->unit][effect->slot];
        if (effect->code == ADD && *value < effect->least)
            below_floor |= BIT(effect->unit);
        if (effect->code == SET || effect->code == ADD)
            *value = effect->value + (effect->code == ADD ? *value : 0);
        else if (effect->code == APPEND)
            append(world->appended, (char[]){(char)effect->value, '\0'});
        else
            drop_first(effect->code == TAKE_COMMITTED ? world->queue : world->appended);
    }
    return below_floor;
}

struct world model_seen(const struct session *session)
{
    struct world world = session->base;

    replay(session, &world);
    return world;
}

void model_add_effect(struct session *session, struct effect effect)
{
    ck_assert_int_lt(session->effect_count, EFFECT_LIMIT);
    session->effects[session->effect_count++] = effect;
}

static uint64_t units_with(const struct session *session, unsigned code)
{
    uint64_t units = 0;

    for (int i = 0; i < session->effect_count; i++)
        units |= (uint64_t)(session->effects[i].code == code) << session->effects[i].unit;
    return units;
}

uint64_t model_writes(const struct session *session)
{
    return units_with(session, SET) | units_with(session, ADD) | units_with(session, TAKE_COMMITTED) |
           (model_seen(session).appended[0] != '\0' ? BIT(TAIL) : 0);
}

static uint64_t since(const int *commits, int view)
{
    uint64_t units = 0;

    for (int unit = 0; unit < UNITS; unit++)
        units |= (uint64_t)(commits[unit] > view) << unit;
    return units;
}

uint64_t model_changed(const struct session *session)
{
    return since(model.written_in, session->view);
}

static uint64_t around_employee(const struct world *world, int64_t employee)
{
    if (employee == ABSENT)
        return 0;

    const int64_t *slots = world->at[employee];
    return BIT(employee) | (slots[WORKS_IN] != ABSENT ? BIT(DEPARTMENT + slots[WORKS_IN]) : 0) |
           (slots[WEARS] != ABSENT ? BIT(BADGE + slots[WEARS]) : 0);
}

uint64_t model_near(const struct world *world, int unit)
{
    if (unit < DEPARTMENT)
        return around_employee(world, unit);
    if (unit < ARRAY)
        return BIT(unit);
    if (unit >= KEY && unit < KEY + KEYS)
        return BIT(unit) | around_employee(world, world->at[unit][VALUE]);
    return unit == BY_PAY || unit == BY_BADGE ? BITS(0, UNITS) : 0;
}

bool model_has_duplicate(const struct world *world)
{
    int wearers[BADGES] = {0};

    for (int key = KEY; key < KEY + KEYS && world->at[BY_BADGE][VALUE] != 0; key++) {
        int64_t employee = world->at[key][VALUE];
        if (employee != ABSENT && world->at[employee][WEARS] != ABSENT &&
            wearers[world->at[employee][WEARS]]++ > 0)
            return true;
    }
    return false;
}

gem_lock_kind model_others_lock(const struct session *session, int object)
{
    gem_lock_kind kind = GEM_NO_LOCK;

    for (const struct session *other = model.sessions; other < model.sessions + SESSIONS; other++) {
        if (other->real != session->real && other->locks[object] > kind)
            kind = other->locks[object];
    }
    return kind;
}

struct forecast model_forecast(const struct session *session)
{
    uint64_t changed = model_changed(session);
    uint64_t put = units_with(session, SET) | units_with(session, TAKE_COMMITTED);
    uint64_t reads = session->strong | (session->isolation == GEM_SERIALIZABLE ? session->reads : 0);
    uint64_t written = objects_of(model_writes(session) & BITS(0, BY_PAY));
    uint64_t near = since(model.near_in, session->view);
    struct world newest = model.world;
    struct forecast forecast = {
        .of_kind = {[GEM_WRITE_WRITE] = changed & put & BITS(0, COUNTER),
                    [GEM_READ_WRITE] = objects_of(changed & reads),
                    [GEM_WRITE_DEPENDENCY] = objects_of(changed & put & BITS(BY_PAY, 2)),
                    [GEM_RC_WRITE_WRITE] =
                        objects_of((changed & put & BITS(KEY, BY_PAY - KEY)) | replay(session, &newest))},
        .for_good = (changed & (put | reads)) != 0,
        .may_depend = (near & session->near) != 0 ||
                      (near != 0 && session->queried && session->isolation == GEM_SERIALIZABLE)};

    for (int object = 0; object < OBJECTS; object++) {
        gem_lock_kind kind = model_others_lock(session, object);
        if (kind == GEM_WRITE_LOCK)
            forecast.of_kind[GEM_WRITE_WRITE_LOCK] |= written & BIT(object);
        else if (kind == GEM_READ_LOCK || session->locks[object] == GEM_READ_LOCK)
            forecast.of_kind[GEM_WRITE_READ_LOCK] |= written & BIT(object);
    }
    return forecast;
}

void model_commit(const struct session *session)
{
    uint64_t writes = model_writes(session);

    model.commits++;
    replay(session, &model.world);
    append(model.world.queue, model.world.appended);
    model.world.appended[0] = '\0';
    for (int unit = 0; unit < UNITS; unit++) {
        if ((writes & BIT(unit)) != 0)
            model.written_in[unit] = model.commits;
        if (writes != 0 && (session->near & BIT(unit)) != 0)
            model.near_in[unit] = model.commits;
    }
}

void model_take_view(struct session *session)
{
    session->base = model.world;
    session->view = model.commits;
}

void model_start(struct session *session, bool inside)
{
    model_take_view(session);
    session->level = inside ? 1 : session->mode == GEM_MANUAL ? 0 : -1;
    session->effect_count = 0;
    session->reads = session->strong = session->near = 0;
    session->queried = false;
}

void model_release(struct session *session, bool committed)
{
    for (int object = 0; object < OBJECTS; object++) {
        if (session->releases[object] == GEM_RELEASE_AT_COMMIT_OR_ABORT ||
            (committed && session->releases[object] == GEM_RELEASE_AT_COMMIT)) {
            session->locks[object] = GEM_NO_LOCK;
            session->releases[object] = GEM_RELEASE_NEVER;
        }
    }
}
