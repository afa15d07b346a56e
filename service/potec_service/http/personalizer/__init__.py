"""The routes of Azure Personalizer, so that its clients work unchanged."""
