CREATE TABLE public.actions (
    key bigint NOT NULL,
    action text NOT NULL,
    features text NOT NULL,
    cluster text,
    added_in integer NOT NULL,
    retired_in integer
);
CREATE SEQUENCE public.actions_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.actions_key_seq OWNED BY public.actions.key;
CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.catalogue_versions (
    version integer NOT NULL,
    "time" double precision NOT NULL,
    implied boolean NOT NULL
);
CREATE TABLE public.decisions (
    key bigint NOT NULL,
    decision_id text NOT NULL,
    "time" double precision NOT NULL,
    context text NOT NULL,
    action text NOT NULL,
    propensity double precision NOT NULL,
    propensity_source text NOT NULL,
    reward double precision,
    weight double precision,
    cluster text,
    cluster_propensity double precision,
    cluster_map text,
    model text,
    model_probability double precision,
    trial integer,
    catalogue_version integer,
    exploration double precision,
    eligibility text,
    earlier text,
    slate_id text,
    "position" integer,
    deferred boolean DEFAULT false NOT NULL,
    settled boolean DEFAULT false NOT NULL,
    request text,
    import_key bigint,
    origin text
);
CREATE SEQUENCE public.decisions_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.decisions_key_seq OWNED BY public.decisions.key;
CREATE TABLE public.eligibilities (
    digest text NOT NULL,
    body text NOT NULL
);
CREATE TABLE public.imports (
    key bigint NOT NULL,
    kind text NOT NULL,
    after_key bigint NOT NULL,
    started double precision NOT NULL,
    finished double precision
);
CREATE SEQUENCE public.imports_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.imports_key_seq OWNED BY public.imports.key;
CREATE TABLE public.model_parts (
    model text NOT NULL,
    part integer NOT NULL,
    content bytea NOT NULL
);
CREATE TABLE public.models (
    key bigint NOT NULL,
    model text NOT NULL,
    "time" double precision NOT NULL,
    status text NOT NULL,
    reason text NOT NULL,
    format_version integer NOT NULL,
    checksum text NOT NULL,
    summary text NOT NULL
);
CREATE SEQUENCE public.models_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.models_key_seq OWNED BY public.models.key;
CREATE TABLE public.promotions (
    key bigint NOT NULL,
    "time" double precision NOT NULL,
    model text NOT NULL,
    previous text,
    reason text NOT NULL,
    returns_to bigint
);
CREATE SEQUENCE public.promotions_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.promotions_key_seq OWNED BY public.promotions.key;
CREATE TABLE public.rewards (
    key bigint NOT NULL,
    decision_id text NOT NULL,
    reward_id text,
    reward double precision NOT NULL,
    "time" double precision NOT NULL,
    import_key bigint
);
CREATE SEQUENCE public.rewards_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.rewards_key_seq OWNED BY public.rewards.key;
CREATE TABLE public.runs (
    key bigint NOT NULL,
    started double precision NOT NULL,
    finished double precision,
    outcome text NOT NULL,
    model text,
    message text,
    last_key bigint NOT NULL
);
CREATE SEQUENCE public.runs_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.runs_key_seq OWNED BY public.runs.key;
CREATE TABLE public.sources (
    key bigint NOT NULL,
    import_key bigint NOT NULL,
    identity text NOT NULL,
    memory text NOT NULL
);
CREATE SEQUENCE public.sources_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.sources_key_seq OWNED BY public.sources.key;
CREATE TABLE public.trials (
    key bigint NOT NULL,
    model text NOT NULL,
    baseline text NOT NULL,
    share double precision NOT NULL,
    after_key bigint NOT NULL,
    started double precision NOT NULL,
    ended double precision,
    outcome text,
    finding text
);
CREATE SEQUENCE public.trials_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.trials_key_seq OWNED BY public.trials.key;
ALTER TABLE ONLY public.actions ALTER COLUMN key SET DEFAULT nextval('public.actions_key_seq'::regclass);
ALTER TABLE ONLY public.decisions ALTER COLUMN key SET DEFAULT nextval('public.decisions_key_seq'::regclass);
ALTER TABLE ONLY public.imports ALTER COLUMN key SET DEFAULT nextval('public.imports_key_seq'::regclass);
ALTER TABLE ONLY public.models ALTER COLUMN key SET DEFAULT nextval('public.models_key_seq'::regclass);
ALTER TABLE ONLY public.promotions ALTER COLUMN key SET DEFAULT nextval('public.promotions_key_seq'::regclass);
ALTER TABLE ONLY public.rewards ALTER COLUMN key SET DEFAULT nextval('public.rewards_key_seq'::regclass);
ALTER TABLE ONLY public.runs ALTER COLUMN key SET DEFAULT nextval('public.runs_key_seq'::regclass);
ALTER TABLE ONLY public.sources ALTER COLUMN key SET DEFAULT nextval('public.sources_key_seq'::regclass);
ALTER TABLE ONLY public.trials ALTER COLUMN key SET DEFAULT nextval('public.trials_key_seq'::regclass);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.actions
    ADD CONSTRAINT pk_actions PRIMARY KEY (key);
ALTER TABLE ONLY public.catalogue_versions
    ADD CONSTRAINT pk_catalogue_versions PRIMARY KEY (version);
ALTER TABLE ONLY public.decisions
    ADD CONSTRAINT pk_decisions PRIMARY KEY (key);
ALTER TABLE ONLY public.eligibilities
    ADD CONSTRAINT pk_eligibilities PRIMARY KEY (digest);
ALTER TABLE ONLY public.imports
    ADD CONSTRAINT pk_imports PRIMARY KEY (key);
ALTER TABLE ONLY public.model_parts
    ADD CONSTRAINT pk_model_parts PRIMARY KEY (model, part);
ALTER TABLE ONLY public.models
    ADD CONSTRAINT pk_models PRIMARY KEY (key);
ALTER TABLE ONLY public.promotions
    ADD CONSTRAINT pk_promotions PRIMARY KEY (key);
ALTER TABLE ONLY public.rewards
    ADD CONSTRAINT pk_rewards PRIMARY KEY (key);
ALTER TABLE ONLY public.runs
    ADD CONSTRAINT pk_runs PRIMARY KEY (key);
ALTER TABLE ONLY public.sources
    ADD CONSTRAINT pk_sources PRIMARY KEY (key);
ALTER TABLE ONLY public.trials
    ADD CONSTRAINT pk_trials PRIMARY KEY (key);
ALTER TABLE ONLY public.decisions
    ADD CONSTRAINT uq_decisions_decision_id UNIQUE (decision_id);
ALTER TABLE ONLY public.models
    ADD CONSTRAINT uq_models_model UNIQUE (model);
ALTER TABLE ONLY public.rewards
    ADD CONSTRAINT uq_rewards_decision_id_reward_id UNIQUE (decision_id, reward_id);
CREATE INDEX ix_actions_action ON public.actions USING btree (action);
CREATE INDEX ix_actions_added_in ON public.actions USING btree (added_in);
CREATE INDEX ix_actions_retired_in ON public.actions USING btree (retired_in);
CREATE INDEX ix_sources_identity ON public.sources USING btree (identity);
