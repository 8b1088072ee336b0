# No database, so the proxy keeps no spend and enforces no budget: this is the least that it can cost.
model_list:
  - model_name: gpt-6-luna
    litellm_params:
      model: openai/gpt-6-luna
      api_base: os.environ/OPENAI_BASE_URL
      api_key: os.environ/OPENAI_API_KEY
general_settings:
  master_key: os.environ/OPENAI_API_KEY
litellm_settings:
  num_retries: 0
  request_timeout: 600
  set_verbose: false
  json_logs: true
